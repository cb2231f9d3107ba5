"""Finding the landmarks that the others contradict, by how well the rest predict each."""

import numpy as np

from ..geometry.rotation import Array

_GATES = {3: 25.0, 8: 40.0}
"""By a landmark's rows: a misfit that an honest one exceeds less than once in 50,000."""


def agreeing(inverse: Array, residual: Array, count: int, rescale: bool) -> tuple[Array, float]:
    """Drop, one by one, the landmark that all the others explain worst.

    `inverse` is that of the residual's covariance. With `rescale`, the gate grows with the median
    misfit, so a frame that is noisy all over keeps its landmarks. Return which are left, and their
    chi-square.
    """
    size, left, agree = len(residual) // count, np.arange(count), np.zeros(count, dtype=bool)
    while len(left):
        index = np.arange(len(left))
        pulls = inverse.dot(residual).reshape(-1, size)
        blocks = inverse.reshape(len(left), size, -1, size)[index, :, index]
        misfits = np.einsum("ij,ij->i", pulls, np.linalg.solve(blocks, pulls[..., None])[..., 0])
        worst = int(misfits.argmax())
        scale = max(float(np.median(misfits)) / size, 1.0) if rescale else 1.0
        if misfits[worst] < scale * _GATES[size]:
            agree[left] = True
            return agree, float(pulls.ravel().dot(residual))
        kept = np.repeat(index != worst, size)
        cross = inverse[kept][:, ~kept]
        inverse = inverse[kept][:, kept] - cross @ np.linalg.solve(blocks[worst], cross.T)
        residual, left = residual[kept], np.delete(left, worst)
    return agree, 0.0
