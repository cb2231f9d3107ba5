"""A measurement, weighed against the state's covariance."""

from collections.abc import Iterable

import numpy as np

from ..geometry.rotation import Array
from .blocks import Shear
from .covariance import Index
from .measurement import Measurement
from .state import State

_LEADING_COLUMNS = 24
"""The columns of the vehicle, and of one sensor's extrinsics and time offset."""


class Innovation:
    """The residual r, with the Jacobian H over the state's `columns`.

    `cov` is S = H P H' + R, and `nis` is r' S^-1 r. `weighted` is S^-1 H, and
    `gradient` H' S^-1 r, which is the log-likelihood's by the state, over the leading columns.
    """

    __slots__ = (
        "HP",
        "columns",
        "cov",
        "gradient",
        "inverse",
        "jacobian",
        "nis",
        "residual",
        "weighted",
    )  # fmt: skip

    def __init__(
        self, residual: Array, columns: Index, jacobian: Array, HP: Array, innovation_cov: Array
    ) -> None:
        self.residual, self.columns, self.jacobian = residual, columns, jacobian
        self.HP, self.cov = HP, innovation_cov
        self.inverse = inverse = np.linalg.inv(innovation_cov)
        self.nis = float(inverse.dot(residual).dot(residual))
        self.weighted = inverse.dot(jacobian[:, :_LEADING_COLUMNS])
        self.gradient = residual.dot(self.weighted)

    def of_rows(self, rows: Array) -> "Innovation":
        residual, jacobian, HP = self.residual[rows], self.jacobian[rows], self.HP[rows]
        return Innovation(residual, self.columns, jacobian, HP, self.cov[rows][:, rows])

    def weights(self) -> Array:
        """Return the diagonal of H' S^-1 H."""
        return np.add.reduce(self.weighted * self.jacobian[:, :_LEADING_COLUMNS])

    def information(self, count: int) -> Array:
        """Return H' S^-1 H over the first columns."""
        return self.jacobian[:, :count].T.dot(self.weighted[:, :count])


def innovation_of(
    state: State,
    measurement: Measurement,
    applied: Array | None = None,
    shears: Iterable[Shear] = (),
) -> Innovation:
    """Return the residual with H P and S.

    An iterated update has linearised at the state with `applied` added. `shears` lead from the
    state's errors to the errors about that point. Without them a turn about a lone landmark, or
    together with all SLAM landmarks, would seem observable.
    """
    (residual, by_part, noise, shared_noise), covariance = measurement, state.covariance
    columns, jacobian = covariance.layout.joined(by_part)
    if applied is not None:
        jacobian = covariance.layout.before(shears, columns, jacobian)
        residual = residual + jacobian.dot(applied[columns])
    HP = covariance.premultiplied(columns, jacobian)
    innovation_cov = HP[:, columns].dot(jacobian.T)
    if noise is None:
        innovation_cov.flat[:: len(innovation_cov) + 1] += 1.0
    else:
        innovation_cov += noise
    if shared_noise is not None:
        innovation_cov += shared_noise.dot(shared_noise.T)
    return Innovation(residual, columns, jacobian, HP, innovation_cov)
