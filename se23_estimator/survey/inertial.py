"""The IMU between one pose of the path and the next, for all of them at once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from ..core.calibration.imu_scale import by_scales, steps_toward
from ..core.ekf.blocks import ATTITUDE, INERTIAL, POSITION, VELOCITY
from ..core.ekf.covariance import layout_of
from ..core.ekf.propagation import UNSEEN, ProcessNoise, process_noise, transition
from ..core.geometry import rotation as rot
from ..core.geometry.extended_pose import ExtendedPose
from ..core.geometry.rotation import Array, Vec3

WIDTH = layout_of(INERTIAL).size

_GYRO_ROWS = layout_of(INERTIAL).rows((ATTITUDE,))
_ACCEL_ROWS = layout_of(INERTIAL).rows((POSITION, VELOCITY))
_SUBSTEPS, _WHOLLY_UNSEEN_S, _SMOOTHING_S = 16, 0.25, 0.01
_FLOOR = np.diag(np.repeat([1e-6, 1e-5, 1e-5, 1e-7, 1e-6], 3) ** 2)


@dataclass(frozen=True, eq=False)
class Path:
    """The IMU's states. Their errors are laid out as the filter's inertial blocks are."""

    times: Array
    q_xyzw: Array
    positions: Array
    velocities: Array
    biases: Array

    def boxplus(self, errors: Array) -> "Path":
        return Path(
            self.times,
            rot.turned_each(errors[:, :3], self.q_xyzw),
            self.positions + errors[:, 3:6],
            self.velocities + errors[:, 6:9],
            self.biases + errors[:, 9:],
        )

    def navigation(self, rows: slice) -> ExtendedPose:
        return ExtendedPose(self.q_xyzw[rows].T, self.positions[rows].T, self.velocities[rows].T)  # type: ignore[arg-type]


class Imu:
    def __init__(
        self,
        times: Array,
        readings: Array,
        noise: ProcessNoise,
        gravity: float,
    ) -> None:
        self._times, self._noise = times, noise
        self._gyro_range = noise.gyro, 1000.0 * noise.gyro
        self._accel_range = 0.01 * noise.accel, 10.0 * noise.accel
        self._gravity: Vec3 = 0.0, 0.0, -gravity
        steps = np.diff(times)
        regular = steps <= 2.5 * np.median(steps)
        # The rate follows a parabola through three samples, as in `History.add_sample`.
        means = 0.5 * (readings[1:] + readings[:-1])
        bends = np.diff(readings[:, :3], 2, axis=0) * (regular[1:] & regular[:-1])[:, None]
        means[1:, :3] -= bends / 12.0
        sums = np.vstack([np.zeros(6), np.cumsum(means * steps[:, None], axis=0)])
        self._integral = CubicHermiteSpline(times, sums, readings)
        # What a straight line across lost samples misses grows with the gap's third power.
        unseen = steps * np.minimum(steps / _WHOLLY_UNSEEN_S, 1.0) ** 2
        self._unseen = np.append(0.0, np.cumsum(unseen * ~regular))

    def noisy_rows(self, path: Path) -> tuple[Array, Array]:
        """Return the rows whose noise is the gyro's and the accelerometer's, and not a gap's."""
        whole = np.flatnonzero(np.diff(np.interp(path.times, self._times, self._unseen)) == 0.0)
        starts = WIDTH * whole[:, None]
        return (starts + _GYRO_ROWS).ravel(), (starts + _ACCEL_ROWS).ravel()

    def reweigh_gyro(self, ratio: float) -> float:
        """Multiply the gyro's variance, within limits. Return by how much."""
        noise, (least, most) = self._noise, self._gyro_range
        self._noise = noise._replace(gyro=min(max(ratio * noise.gyro, least), most))
        return float(self._noise.gyro / noise.gyro)

    def reweigh_accel(self, ratio: float) -> float:
        """Multiply the accelerometer's variances, within limits. Return by how much."""
        noise, (least, most) = self._noise, self._accel_range
        ratio = min(max(ratio, least / noise.accel), most / noise.accel)
        self._noise = noise._replace(accel=ratio * noise.accel, accel_walk=ratio * noise.accel_walk)
        return ratio

    def spins(self, path: Path) -> Array:
        """Return the angular velocity at each state, in the IMU's axes."""
        return self._smoothed(path)[:, :3]

    def operating_points(self, path: Path) -> Array:
        """Return each state's u, as the filter would move it. See `calibration.imu_scale`."""
        ends = np.append(path.times[1:], path.times[-1] + _SMOOTHING_S)
        means = self._mean(path.times, ends) - path.biases
        points = [means[0]]
        for mean, dt in zip(means[1:].tolist(), (ends - path.times)[1:].tolist(), strict=True):
            points.append(
                points[-1] + steps_toward(mean, points[-1].tolist(), dt, *self._noise[:2])
            )
        return np.array(points)

    def rates(self, path: Path) -> tuple[Array, Array]:
        """Return the angular velocity and the acceleration at each state, in map axes."""
        means = self._smoothed(path)
        spins, forces = (rot.rotate(path.q_xyzw.T, half.T) for half in np.hsplit(means, 2))
        return np.array(spins).T, np.array(forces).T + self._gravity

    def rows(self, path: Path, points: Array, scales: Array) -> tuple[Array, Array]:
        """Return each interval's whitened residual, and its Jacobian by its two ends and by E."""
        *_, (_, end) = self._integrate(path)
        start, dt = path.navigation(slice(-1)), np.diff(path.times)
        noise = process_noise(self._noise, start, end, dt)
        unseen = np.diff(np.interp(path.times, self._times, self._unseen)) / dt
        noise += unseen[:, None, None] * process_noise(UNSEEN, end, end, dt)
        whiteners = np.linalg.inv(np.linalg.cholesky(noise[:, :WIDTH, :WIDTH] + _FLOOR))
        by_scale = by_scales(list(np.diff(points, axis=0).T))
        gaps = np.hstack(
            [self._misses(path, end), np.diff(path.biases, axis=0) - by_scale @ scales]
        )
        moving = transition(start, end, dt, self._gravity)[:, :WIDTH, :WIDTH]
        jacobian = np.concatenate(
            [whiteners @ moving, -whiteners, whiteners[..., 9:] @ by_scale], 2
        )
        return np.einsum("nij,nj->ni", whiteners, gaps), jacobian

    def between(self, path: Path, every: int = 4) -> Path:
        """Return the path with more states in each interval, which share out its misfit."""
        steps = list(self._integrate(path))
        misses = np.pad(self._misses(path, steps[-1][1]), ((0, 0), (0, 6)))
        parts = []
        for index, (times, (q, p, v)) in list(enumerate(steps, 1))[every - 1 :: every]:
            part = Path(times, np.transpose(q), np.transpose(p), np.transpose(v), path.biases[1:])
            parts.append(part.boxplus(misses * index / _SUBSTEPS))
        columns = (np.stack([vars(p)[name] for p in parts], axis=1) for name in vars(path))
        return Path(*(each.reshape(-1, *each.shape[2:]) for each in columns))

    def poses_at(self, path: Path, times: Array) -> tuple[Array, Array, Array]:
        """Return the state before each time, and the attitude and position predicted from it."""
        states = np.maximum(path.times.searchsorted(times + 1e-6) - 1, 0)
        *_, (_, (q_xyzw, positions, _)) = self._predict(path, states, times)
        return states, np.transpose(q_xyzw), np.transpose(positions)

    def _smoothed(self, path: Path) -> Array:
        return self._mean(path.times - _SMOOTHING_S, path.times + _SMOOTHING_S) - path.biases

    def _misses(self, path: Path, end: ExtendedPose) -> Array:
        q_xyzw, positions, velocities = (np.array(each).T for each in end)
        turns = rot.turns_between(q_xyzw, path.q_xyzw[1:])
        return np.hstack([turns, path.positions[1:] - positions, path.velocities[1:] - velocities])

    def _mean(self, starts: Array, ends: Array) -> Array:
        first, last = self._times[[0, -1]]
        starts = np.clip(starts, first, last - 1e-4)
        ends = np.clip(ends, starts + 1e-5, last)
        return (self._integral(ends) - self._integral(starts)) / (ends - starts)[:, None]

    def _integrate(self, path: Path) -> Iterator[tuple[Array, ExtendedPose]]:
        """Yield the times and the predictions, from each state but the last, step by step."""
        return self._predict(path, slice(-1), path.times[1:])

    def _predict(
        self, path: Path, states: Array | slice, ends: Array
    ) -> Iterator[tuple[Array, ExtendedPose]]:
        times, h = path.times[states], (ends - path.times[states])[:, None] / _SUBSTEPS
        q, p, v = path.q_xyzw[states].T, path.positions[states], path.velocities[states]
        for _ in range(_SUBSTEPS):
            means = self._mean(times, times + h[:, 0]) - path.biases[states]
            half = rot.exp_each(0.5 * h * means[:, :3]).T
            middle = rot.multiply(q, half)
            kick = h * (np.array(rot.rotate(middle, means[:, 3:].T)).T + self._gravity)
            q, p, v = np.array(rot.multiply(middle, half)), p + h * (v + 0.5 * kick), v + kick
            times = times + h[:, 0]
            yield times, ExtendedPose(q, p.T, v.T)  # type: ignore[arg-type]
