"""How an IMU lies on a wheeled base, for a bag whose TF does not say."""

import numpy as np

from ...core.geometry import rotation as rot
from ...core.geometry.rotation import Array

_WINDOW_S, _LEAST_CORRELATION = 1.0, 0.3


def attitude_on_wheels(forces: Array, speeds: Array) -> rot.Quat | None:
    """Return the IMU's attitude in the wheels' frame, if the drive shows it.

    Rows are a time and the specific force; and a time, two speeds and the rate of turn. Gravity
    gives the vertical, and the wheels' acceleration, in turns too, the heading.
    """
    forces, speeds = (each[np.isfinite(each).all(axis=1)] for each in (forces, speeds))
    if min(len(forces), len(speeds)) < 20:
        return None
    forces, speeds = forces[forces[:, 0].argsort()], speeds[speeds[:, 0].argsort()]
    level = rot.aligning(forces[:, 1:].mean(axis=0).tolist(), (0.0, 0.0, 1.0))
    times, (x, y, _) = forces[:, 0], rot.rotate(level, forces[:, 1:].T)
    forward, sideways, rate = (np.interp(times, speeds[:, 0], c) for c in speeds.T[1:])
    velocity, steps = forward + 1j * sideways, np.minimum(np.diff(times, prepend=times[0]), 0.25)
    stride = max(round(_WINDOW_S / (np.median(steps) + 1e-6)), 1)
    felt = np.diff(np.cumsum((x + 1j * y) * steps)[::stride], 2)
    driven = np.diff((velocity + np.cumsum(1j * rate * velocity * steps))[::stride], 2)
    product = np.vdot(felt, driven)
    if not abs(product) > _LEAST_CORRELATION * np.linalg.norm(felt) * np.linalg.norm(driven) > 0.0:
        return None
    return rot.multiply(rot.exp((0.0, 0.0, float(np.angle(product)))), level)
