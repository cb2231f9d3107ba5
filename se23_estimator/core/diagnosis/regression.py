"""The IMU's readings regressed on the keyframes' motion, for any matrix that may correct them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..geometry import rotation as rot
from ..geometry.block_matrix import rows_of
from ..geometry.rotation import Array, Vec3
from .keyframes import Keyframe

_SLOWEST_TURN, _TURN_NOISE, _ACCEL_NOISE = 0.06, 0.015, 0.025
"""Slower intervals are left out. The other two, in rad/s and m/s², are floors under the misfits."""

_HALF_WINDOW = 5
"""Keyframes. An acceleration is a second difference over so many, which quiets the fits' noise."""

_NUISANCE_STDDEVS = np.repeat([0.3, 0.3, 0.7], 3)
"""Of the accelerometer's bias, the sensor's lever arm, and gravity in a map that leans."""

_MOST_DOF, _KEPT, _UNEXPLAINED = 30.0, 0.9, 0.35


class Regression(NamedTuple):
    """seen = by_matrix @ N.ravel() + noise, where N takes a reading to the true value.

    The first rows are the `samples`. Any more hold the prior of what was projected out.
    """

    seen: Array
    by_matrix: Array
    samples: int
    dof: float
    """How many independent numbers that is, and no more than the model's errors allow."""
    noise: float

    def misfits(self, matrices: Array) -> Array:
        """Return the mean square for each of a stack of N, without the worst samples."""
        squares = ((self.seen - np.inner(matrices.reshape(-1, 9), self.by_matrix)) ** 2).sum(axis=2)
        kept = np.sort(squares[:, : self.samples])[:, : round(_KEPT * self.samples)]
        return (kept.sum(axis=1) + squares[:, self.samples :].sum(axis=1)) / max(
            3 * kept.shape[1], 1
        ) + self.noise**2

    def explains(self, misfit: float) -> bool:
        motion = float((self.seen[: self.samples] ** 2).sum()) / max(3 * self.samples, 1)
        return misfit - self.noise**2 < _UNEXPLAINED * motion


class Motion:
    def __init__(self, keyframes: Sequence[Keyframe]) -> None:
        self.on_map, first_ns = keyframes[-1].on_map, keyframes[0].stamp_ns
        table = rows_of(
            (
                (
                    (k.stamp_ns - first_ns) * 1e-9,
                    k.chain,
                    *k.pose.q_xyzw,
                    *k.pose.position,
                    *k.reading,
                )
                for k in keyframes
                if k.on_map == self.on_map
            ),
            15,
        )
        self._times, self._chains = table[:, 0], table[:, 1]
        self._q_xyzw, self._positions, self._readings = table[:, 2:6], table[:, 6:9], table[1:, 9:]
        self._turns = rot.turns_between(self._q_xyzw[:-1], self._q_xyzw[1:])
        self._middles = rot.matrices_of(rot.turned_each(0.5 * self._turns, self._q_xyzw[:-1]))
        self._joined = np.diff(self._chains) == 0.0
        self._steps = np.where(self._joined, np.diff(self._times), 1.0)

    def turns(self) -> Regression:
        """The gyro against the rates of turn. Both lose their means, and so the bias."""
        rates = np.einsum("ni,nij->nj", self._turns, self._middles) / self._steps[:, None]
        used = self._joined & (np.linalg.norm(rates, axis=1) > _SLOWEST_TURN)
        seen, read = rates[used], self._readings[used, :3]
        seen, read = (each - each.sum(axis=0) / max(len(each), 1) for each in (seen, read))
        by_matrix = np.einsum("ij,nk->nijk", np.eye(3), read).reshape(-1, 3, 9)
        return Regression(seen, by_matrix, len(seen), min(len(seen), _MOST_DOF), _TURN_NOISE)

    def forces(self, gravity: Vec3) -> tuple[Regression, Regression]:
        """The accelerometer against the accelerations: with gravity as given, and with any."""
        turned = np.einsum("nij,nk->nijk", self._middles, self._readings[:, 3:]).reshape(-1, 3, 9)
        rates = np.concatenate([turned, self._middles], axis=2) * self._steps[:, None, None]
        speeds = rates.cumsum(axis=0)
        places = ((speeds - 0.5 * rates) * self._steps[:, None, None]).cumsum(axis=0)
        places = np.concatenate([np.zeros((1, 3, 12)), places])
        others = rot.matrices_of(self._q_xyzw), self._positions[..., None]
        rows = self._second_differences(np.concatenate([places, *others], axis=2))
        seen = rows[..., 15] - np.multiply(gravity, self.on_map)
        nuisance = np.concatenate([rows[..., 9:15], np.tile(np.eye(3), (len(rows), 1, 1))], axis=2)
        both = np.concatenate([seen[..., None], rows[..., :9]], axis=2)
        free = np.repeat([1.0, 1e3], [6, 3]) * _NUISANCE_STDDEVS
        given = _projected(both, nuisance, _NUISANCE_STDDEVS if self.on_map else free)
        return given, _projected(both, nuisance, free)

    def lean(self, up: Vec3, count: int) -> float:
        """Return the median angle from the accelerometer to the vertical, in the last intervals."""
        forces = np.einsum("nij,nj->ni", self._middles, self._readings[:, 3:])[self._joined][
            -count:
        ]
        if not self.on_map or len(forces) < count:
            return 0.0
        return float(sorted(rot.angle_of(each, up) for each in forces.tolist())[count // 2])

    def _second_differences(self, values: Array) -> Array:
        """Without a map the attitude drifts, so a third difference then removes gravity."""
        k, times = _HALF_WINDOW, self._times[:, None, None]
        slopes = (values[k:] - values[:-k]) / (times[k:] - times[:-k])
        rows = 2.0 * (slopes[k:] - slopes[:-k]) / (times[2 * k :] - times[: -2 * k])
        if not self.on_map:
            rows = rows[k:] - rows[:-k]
        return rows[self._chains[: len(rows)] == self._chains[len(self._chains) - len(rows) :]]


def _projected(both: Array, nuisance: Array, stddevs: Array) -> Regression:
    """Fit the nuisance to the samples and to each column. Overlapping windows share their noise."""
    ridge = np.diag(2.0 * _ACCEL_NOISE * np.sqrt(2.0 * _HALF_WINDOW) / stddevs)
    columns = np.vstack([nuisance.reshape(-1, 9), ridge])
    left = np.vstack([both.reshape(-1, 10), np.zeros((9, 10))])
    left -= columns @ np.linalg.solve(columns.T @ columns, columns.T @ left)
    left, dof = left.reshape(-1, 3, 10), min(2.0 * len(both) / _HALF_WINDOW, _MOST_DOF)
    return Regression(left[..., 0], left[..., 1:], len(both), dof, _ACCEL_NOISE)
