"""The keyframes' turns and accelerations, each beside what the IMU's readings add up to."""

from collections.abc import Sequence

import numpy as np

from ..geometry import rotation as rot
from ..geometry.block_matrix import rows_of
from ..geometry.pose_fit import whiteners_of
from ..geometry.rotation import Array, Vec3
from .keyframes import SPACING_NS, Keyframe
from .regression import Regression, regression_of

_TURN_WINDOW, _HALF_WINDOW = 4, 5
"""Keyframes. A turn is a difference over the first, and an acceleration a second difference over
twice the second. The fits' noise does not grow with a window, and the motion does.
"""

_SLOWEST_TURN = 0.06
"""rad/s. Slower windows are left out."""

_TURN_NOISE, _GYRO_DRIFT = 0.005, 0.001
"""Radians by which the gyro and the keyframes' true path part: in a window, and in an interval."""

_LEAST_TURN_MISFIT, _LEAST_FORCE_MISFIT = 0.4, 0.015
"""In standard deviations, and in m/s²."""

_GYRO_RIDGE = 1.0 / np.repeat([0.1, 0.2], [3, 1])
_FORCE_RIDGE = 0.16 / np.repeat([0.3, 0.3, 0.7], 3)
"""Noise over the deviation: of the gyro's bias and the time offset; and of the accelerometer's
bias, the sensor's lever arm, and gravity in a map that leans.
"""

_ANY_GRAVITY = np.repeat([1.0, 1e-3], [6, 3]) * _FORCE_RIDGE
_MOST_TURN_DOF, _MOST_FORCE_DOF = 50.0, 30.0


class Motion:
    def __init__(self, keyframes: Sequence[Keyframe], shift: int = 0) -> None:
        """Integrate the IMU's readings between the keyframes.

        With a `shift` of 1 or -1, each interval gets the readings of the next or the last.
        """
        self._keyframes = keyframes
        self.on_map, first_ns = keyframes[-1].on_map, keyframes[0].stamp_ns
        rows = (
            ((at_ns - first_ns) * 1e-9, chain, *pose.q_xyzw, *pose.position, *mean, *noise, *pivot)
            for at_ns, (pose, noise, pivot), mean, chain, on_map in keyframes
            if on_map == self.on_map
        )
        times, chains, self._q_xyzw, self._positions, readings, noises, self._pivots = np.split(
            rows_of(rows, 27), [1, 2, 6, 9, 15, 24], axis=1
        )
        self._times, self._chains = times[:, 0], chains[:, 0]
        self._covariances, self._joined = noises.reshape(-1, 3, 3), np.diff(self._chains) == 0.0
        is_read = np.roll(np.append(False, self._joined), -shift)[:, None]
        self._readings = np.where(is_read, np.roll(readings, -shift, axis=0), readings)[1:]
        self._steps = (np.diff(self._times) * self._joined)[:, None, None]
        turns, self._middles = _turns_and_middles(self._q_xyzw)
        by_gyro = _by_matrix_and_bias(self._middles, self._readings[:, :3]) * self._steps
        self._turned = _sums(np.concatenate([turns[..., None], by_gyro], axis=2))

    def out_of_step(self) -> list["Motion"]:
        """Return it as if the keyframes were stamped an interval early, and one late."""
        return [Motion(self._keyframes, shift) for shift in (1, -1)]

    def turns(self) -> Regression:
        """Regress the keyframes' turns on the gyro, each whitened by its two fits' covariance."""
        ends = np.arange(len(self._times))
        starts = np.maximum(ends - _TURN_WINDOW, self._chains.searchsorted(self._chains))
        sums = np.concatenate([self._turned, self._rates()[..., None]], axis=2)
        rows, seconds = sums - sums[starts], self._times - self._times[starts]
        used = np.linalg.norm(rows[..., 0], axis=1) > _SLOWEST_TURN * seconds
        noise = (self._covariances + self._covariances[starts])[used] + _TURN_NOISE**2 * np.eye(3)
        apart = seconds[used].sum() / (_TURN_WINDOW**2 * SPACING_NS * 1e-9)  # Windows overlap.
        rows, dof = whiteners_of(noise) @ rows[used], min(3.0 * apart, _MOST_TURN_DOF)
        return regression_of(rows, _GYRO_RIDGE, dof, _LEAST_TURN_MISFIT)

    def forces(self, gravity: Vec3) -> tuple[Regression, Regression]:
        """Regress the accelerations on the accelerometer: with gravity as given, and with any."""
        q_xyzw, positions = self._smoothed()
        by_accel = _by_matrix_and_bias(_turns_and_middles(q_xyzw)[1], self._readings[:, 3:])
        places = self._integrated_twice(by_accel)
        columns = positions[..., None], places, rot.matrices_of(q_xyzw)
        rows = self._second_differences(np.concatenate(columns, axis=2))
        rows[..., 0] -= np.multiply(gravity, self.on_map)
        rows = np.concatenate([rows, np.tile(np.eye(3), (len(rows), 1, 1))], axis=2)
        dof = min(2.0 * len(rows) / _HALF_WINDOW, _MOST_FORCE_DOF)
        anyhow = regression_of(rows, _ANY_GRAVITY, dof, _LEAST_FORCE_MISFIT)
        if not self.on_map:
            return anyhow, anyhow
        return regression_of(rows, _FORCE_RIDGE, dof, _LEAST_FORCE_MISFIT), anyhow

    def accelerations(self, gravity: Vec3) -> Array:
        """Return rows (n, 3, 8) of the path's, the IMU's, and columns by lever and by bias."""
        forces = np.einsum("nij,nj->ni", self._middles, self._readings[:, 3:]) + gravity
        places = self._integrated_twice(np.concatenate([forces[..., None], self._middles], axis=2))
        columns = self._positions[..., None], places[..., :1], rot.matrices_of(self._q_xyzw)
        return self._second_differences(np.concatenate([*columns, places[..., 1:]], axis=2))

    def vertical(self, matrix: Array) -> Array:
        """Return the mean specific force in map axes, with the readings corrected by a matrix."""
        forces = np.einsum("nij,nj->ni", self._middles, self._readings[:, 3:].dot(matrix.T))
        return (forces * self._steps[:, 0]).sum(axis=0) / (self._steps.sum() + 1e-9)

    def lean(self, up: Vec3, count: int) -> float:
        """Return the median angle from the accelerometer to the vertical, in the last intervals."""
        forces = np.einsum("nij,nj->ni", self._middles, self._readings[:, 3:])[self._joined]
        if not self.on_map or len(forces) < count:
            return 0.0
        return sorted(rot.angle_of(each, up) for each in forces[-count:].tolist())[count // 2]

    def _integrated_twice(self, accelerations: Array) -> Array:
        """Return the position at each keyframe, from each interval's mean acceleration."""
        dvs = accelerations * self._steps
        return _sums((dvs.cumsum(axis=0) - 0.5 * dvs) * self._steps)

    def _rates(self) -> Array:
        """Return the rate of turn at each keyframe, which is its slope by a time offset."""
        padded = np.pad(np.diff(self._turned[..., 0], axis=0), ((1, 1), (0, 0)))
        turns, steps = padded * np.pad(self._joined, 1)[:, None], np.pad(self._steps[:, 0, 0], 1)
        return (turns[1:] + turns[:-1]) / (steps[1:] + steps[:-1] + 1e-9)[:, None]

    def _smoothed(self) -> tuple[Array, Array]:
        """Return the poses less the errors of attitude that the gyro shows, under any matrix.

        One degree would put 0.17 m/s² of gravity into the force, and swing the position about the
        landmarks by centimetres. The gyro's own drift is taken out by a random-walk smoother.
        """
        variances, unit = np.einsum("nii->n", self._covariances) / 3.0, np.eye(len(self._times))
        if not variances.any():
            return self._q_xyzw, self._positions
        links = np.diff(unit, axis=0)[self._joined]
        smoother = unit + variances[:, None] / _GYRO_DRIFT**2 * links.T.dot(links)
        turned = self._turned.reshape(len(unit), -1)
        quick = (turned - np.linalg.solve(smoother, turned)).reshape(-1, 13)
        weighted = quick / np.sqrt(variances.repeat(3) + _GYRO_DRIFT**2)[:, None]
        fitted = np.linalg.lstsq(weighted[:, 1:], weighted[:, 0], rcond=1e-6)[0]
        errors = (quick[:, 0] - quick[:, 1:].dot(fitted)).reshape(-1, 3)
        q_xyzw = rot.turned_each(-errors, self._q_xyzw)
        change = rot.matrices_of(q_xyzw) - rot.matrices_of(self._q_xyzw)
        return q_xyzw, self._positions - np.einsum("nij,nj->ni", change, self._pivots)

    def _second_differences(self, values: Array) -> Array:
        """Return second differences over time, within each chain of keyframes.

        Without a map the attitude drifts, so a third difference then removes gravity.
        """
        k, times = _HALF_WINDOW, self._times[:, None, None]
        slopes = (values[k:] - values[:-k]) / (times[k:] - times[:-k])
        rows = 2.0 * (slopes[k:] - slopes[:-k]) / (times[2 * k :] - times[: -2 * k])
        if not self.on_map:
            rows = rows[k:] - rows[:-k]
        return rows[self._chains[: len(rows)] == self._chains[len(self._chains) - len(rows) :]]


def _turns_and_middles(q_xyzw: Array) -> tuple[Array, Array]:
    """Return each interval's rotation vector, and its attitude halfway."""
    turns = rot.turns_between(q_xyzw[:-1], q_xyzw[1:])
    return turns, rot.matrices_of(rot.turned_each(0.5 * turns, q_xyzw[:-1]))


def _by_matrix_and_bias(attitudes: Array, readings: Array) -> Array:
    """Return the twelve columns of R (N reading + bias)."""
    by_matrix = np.einsum("nij,nk->nijk", attitudes, readings).reshape(-1, 3, 9)
    return np.concatenate([by_matrix, attitudes], axis=2)


def _sums(intervals: Array) -> Array:
    """Return their sum up to each keyframe."""
    return np.concatenate([np.zeros((1, *intervals.shape[1:])), intervals.cumsum(axis=0)])
