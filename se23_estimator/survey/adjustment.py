"""One adjustment of the path, the tags and the whole calibration, by the filter's own models."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..core.calibration.extrinsics import corrected_mount, deviation_of
from ..core.calibration.imu_scale import scale_stddevs
from ..core.config import Config
from ..core.ekf.gate import chi2
from ..core.errors import InputError
from ..core.geometry import rotation as rot
from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from ..sensors.landmarks.tags.optics import optics_stddevs
from ..sensors.landmarks.tags.projection import BY_OPTICS, BY_TAG, Optics
from .bridges import Bridge
from .inertial import WIDTH, Imu, Path
from .solution import Fitted, Solution
from .sparse_system import Rows, SparseSystem

MOUNT, OFFSET, OPTICS, SCALES = slice(0, 6), 6, slice(7, 14), slice(14, 32)
_OWN = TAG_SCALE = OPTICS.start + Optics._fields.index("tag_scale")
"""The rig: the first camera's extrinsics, time offset and optics, then the IMU's scale and skew,
then what each further camera does not share with the first.
"""

_NOMINAL_TEST_LEVEL = 0.01
"""The level at which a lens, a readout, the gyro and the accelerometer are tested."""

WILD = 60.0
"""A sighting whose squared misfit is this large has half its weight."""

_MEDIAN_CHI2 = 7.34
"""The median of chi-square with eight degrees of freedom."""

_STRETCH, _FRONT = 24, 192
"""The states inside stretches of this many are eliminated first, which keeps the factor sparse.
What is left goes by so many columns at a time.
"""

BROKEN_DOWN = "the adjustment broke down; check the tags' sizes, TF and the IMU's units"

_MOST_STEPS, _LONGEST_TURN, _RIG_DRAWS, _TAG_DRAWS = 25, 0.4, 96, 160
_WILD_IMU, _NEARLY_THERE, _SAME_NOISE = 300.0, 1.0, 0.35
_FIRST_JITTER, _LEAST_JITTER = 3e-3, 1e-4
_OVERSHOOT = 1.4
"""Helmert's estimate falls short of its limit in each round, so its steps are lengthened."""


def columns_of(camera: int) -> Array:
    """Return where a camera's extrinsics, time offset and optics are in the rig."""
    own = np.arange(_OWN) + (SCALES.stop + _OWN * (camera - 1) if camera else 0)
    return np.append(own, np.arange(_OWN, OPTICS.stop))


def noise_of(residuals: Array, least: float) -> float:
    return max(math.sqrt(float(np.median((residuals**2).sum(axis=1))) / _MEDIAN_CHI2), least)


class Adjustment:
    """Gauss-Newton. Each step weighs the sightings anew, by Cauchy's rule and their median.

    The accelerometer, the gyro and the jitter of the pictures' stamps are weighed by their own
    residuals. Were the first's noise taken for too large or another's for too small, the scene
    would shrink, as that makes the pictures' errors cost less: by percents in a hand, and to
    nothing on a floor.
    """

    def __init__(
        self,
        imu: Imu,
        first: Solution,
        declared_mounts: list[Pose],
        declared_size: float,
        least_noise: float,
        bridges: Sequence[Bridge],
        config: Config,
    ) -> None:
        """Set up the priors and the noise.

        The optics of the `first` solution are the nominal ones, but for the tags' size.
        `declared_size` is the user's size over that of `first`, which may be an earlier estimate.
        """
        self._imu, self._declared, self._least_noise = imu, declared_mounts, least_noise
        self.bridges, self.jitter = bridges, _FIRST_JITTER
        """The standard deviation of the pictures' stamps, in seconds."""
        self._optics, self._size = [each.optics for each in first.cameras], declared_size
        self._points = imu.operating_points(first.path)
        self._columns = np.array([columns_of(index) for index in range(len(first.cameras))])
        given, initial = config.calibration, config.initial
        rig = [*[given.mount_rotation_stddev] * 3, *[given.mount_position_stddev] * 3]
        self.prior = np.array(
            [*rig, given.time_offset_stddev, *optics_stddevs(given), *scale_stddevs(given).ravel()]
        )
        self.prior = np.append(self.prior, np.tile(self.prior[:_OWN], len(first.cameras) - 1))
        self._held = self.prior == 0.0
        self._first_biases = np.array(initial.gyro_bias + initial.accel_bias)
        biases = np.repeat([initial.gyro_bias_stddev, initial.accel_bias_stddev], 3)
        # The first state's heading and position stand in for the map's, which are chosen later.
        self._first_stddevs = np.array(
            [1.0, 1.0, 1e-4, 1e-3, 1e-3, 1e-3, 10.0, 10.0, 10.0, *biases]
        )

    def solve(self, solution: Solution, tell: Callable[[float], None]) -> Solution:
        """Return the solution by Gauss-Newton, with the noise re-estimated at each step.

        `tell` hears the corners' noise on the plane before each step.
        """
        self._lay_out(solution)
        self._tag_errors: Array | None = None
        for _ in range(_MOST_STEPS):
            self._system = self._linearised(solution)
            tell(self.noise)
            step, gain = self._system.step()
            solution = self._moved(solution, step)
            gyro_rows, accel_rows = self._imu.noisy_rows(solution.path)
            ratio = self._system.variance_ratio(accel_rows, step)
            if gain > _NEARLY_THERE * len(solution.labels):
                self._imu.reweigh_accel(min(ratio, 1.0))  # More may be the linearisation's error.
                continue
            changes = (
                self._imu.reweigh_accel(ratio**_OVERSHOOT),
                self._imu.reweigh_gyro(self._system.variance_ratio(gyro_rows, step) ** _OVERSHOOT),
            )
            ratio = self._system.variance_ratio(np.arange(-len(self._jitters), 0), step)
            self.jitter = max(self.jitter * ratio ** (0.5 * _OVERSHOOT), _LEAST_JITTER)
            is_weighed = np.abs(np.log(changes)).max() < _SAME_NOISE
            if is_weighed and gain < 10.0 + 2e-4 * len(solution.labels):
                break
        return solution

    def rig_errors(self) -> Array:
        """Return draws of the errors of the last solution's rig."""
        return self._system.errors(self._rig, _RIG_DRAWS)

    def tag_errors(self) -> Array:
        """Return draws (n, tags, 6) of the errors of the last solution's tags."""
        if self._tag_errors is None:
            draws = self._system.errors(self._tags.ravel(), _TAG_DRAWS)
            self._tag_errors = draws.reshape(len(draws), -1, 6)
        return self._tag_errors

    def hold_what_is_right(self, solution: Solution, errors: Array) -> None:
        """Hold the tags' size, and each block that passes a chi-square test of being as declared.

        To estimate a value that was right costs accuracy. `errors` are draws of the rig's.
        """
        deviations, self._held[TAG_SCALE], self._size = self._to_nominal(solution), True, 1.0
        blocks = np.split(np.arange(SCALES.start, SCALES.stop), 2)
        for block in (*blocks, *self._columns[:, 7:11], *self._columns[:, 11:12]):
            sample_cov = errors[:, block].T @ errors[:, block] / len(errors)
            square = deviations[block] @ np.linalg.solve(sample_cov, deviations[block])
            self._held[block] |= square < chi2(len(sample_cov), _NOMINAL_TEST_LEVEL)

    def _lay_out(self, solution: Solution) -> None:
        """Order the columns for the sparse Cholesky factorisation.

        The stretches' insides come first, then their ends and the tags by time, and the rig last.
        """
        states, tags = len(solution.path.times), len(solution.ids)
        last_seen = np.zeros(tags)
        np.maximum.at(last_seen, solution.labels, solution.seen.shots)
        index = np.arange(states)
        is_end = index % _STRETCH == 0
        for bridge in self.bridges:
            is_end[self._imu.poses_at(solution.path, bridge.times)[0]] = True
        ranks = np.append(index + states * is_end, states + last_seen + _STRETCH)
        widths, order = np.repeat([WIDTH + 1, 6], [states, tags]), np.argsort(ranks, kind="stable")
        starts = np.empty(len(order), dtype=int)
        starts[order] = np.cumsum(widths[order]) - widths[order]
        self._states = starts[:states, None] + np.arange(WIDTH)
        self._jitters = starts[:states] + WIDTH
        self._tags = starts[states:, None] + np.arange(6)
        self._rig = widths.sum() + np.arange(len(self.prior))
        insides = starts[:states][~is_end & np.roll(is_end, 1)]
        size = self._rig[-1] + 1
        self._cuts = np.r_[insides, starts[0] : size : _FRONT, size].astype(int)

    def _linearised(self, solution: Solution) -> SparseSystem:
        residuals, jacobians = self._imu.rows(solution.path, self._points, solution.scales)
        squares = (residuals**2).sum(axis=1)
        weights = (1.0 + squares / (_WILD_IMU + 30.0 * np.median(squares)))[:, None] ** -0.5
        scales = np.tile(self._rig[SCALES], (len(residuals), 1))
        columns = np.hstack([self._states[:-1], self._states[1:], scales])
        inertial = residuals * weights, jacobians * weights[..., None], columns
        bridges = (self._bridge(each, solution.path) for each in self.bridges)
        groups = [inertial, self._sightings(solution), *bridges, *self._priors(solution)]
        try:
            return SparseSystem(groups, self._cuts)
        except np.linalg.LinAlgError as error:
            raise InputError(BROKEN_DOWN) from error

    def _bridge(self, bridge: Bridge, path: Path) -> Rows:
        """Return a bridge's rows, with Cauchy's weight, so that a loop can overrule it."""
        states, *poses = self._imu.poses_at(path, bridge.times)
        residual, jacobian = bridge.rows(*poses)
        weight = (1.0 + residual.dot(residual) / (WILD + len(residual))) ** -0.5
        columns = self._states[states, :6].reshape(1, -1)
        return weight * residual[None], weight * jacobian[None], columns

    def _sightings(self, solution: Solution) -> Rows:
        views = solution.viewpoints()
        residuals, by_tag = solution.sighting_rows(views)
        self.noise = noise_of(residuals, self._least_noise)
        path, shots = solution.path, solution.seen.shots
        by_move, turns = -by_tag[..., :3], views.map_R_camera
        reaches = solution.tags[solution.labels, :3] - views.position
        by_turn = by_tag[..., :3] @ rot.skew(reaches) - by_tag[..., 3:6]
        by_attitude = by_turn - by_move @ rot.skew(views.position - path.positions[shots])
        by_offset = by_attitude @ self._imu.rates(path)[0][shots, :, None]
        by_offset += by_move @ path.velocities[shots, :, None]
        rig = by_turn @ turns, by_move @ turns, by_offset, by_tag[..., BY_OPTICS]
        by_state = by_attitude, by_move, by_offset
        jacobians = np.concatenate([*by_state, by_tag[..., BY_TAG], *rig], axis=2)
        weights = (self.noise**2 + (residuals**2).sum(axis=1, keepdims=True) / WILD) ** -0.5
        own = self._rig[self._columns][solution.seen.cameras]
        states = self._states[shots, :6], self._jitters[shots, None]
        columns = np.hstack([*states, self._tags[solution.labels], own])
        return residuals * weights, jacobians * weights[..., None], columns

    def _to_nominal(self, solution: Solution) -> Array:
        rig = np.zeros(len(self.prior))
        rig[SCALES] = -solution.scales
        for index, (mount, time_offset, optics, _) in enumerate(solution.cameras):
            to_mount = deviation_of(mount, self._declared[index])
            rig[self._columns[index]] = np.r_[to_mount, -time_offset, self._optics[index] - optics]
        rig[TAG_SCALE] = self._size - solution.tag_scale
        return rig

    def _priors(self, solution: Solution) -> list[Rows]:
        """Return the rows of the priors on the rig, the first state, the tags and the stamps.

        A faint pull keeps a tag's step finite where its pictures leave its tilt open. A size may be
        grossly wrong, so its prior gives way, as a Cauchy distribution does. The jitters' rows come
        last.
        """
        rig, rig_stddevs = self._to_nominal(solution), self.prior.copy()
        rig_stddevs[TAG_SCALE] = math.hypot(rig_stddevs[TAG_SCALE], rig[TAG_SCALE])
        rig_stddevs[self._held] = 1e-8
        first = np.append(np.zeros(9), self._first_biases - solution.path.biases[0])
        faint = np.tile(np.repeat([100.0, 0.3], 3), len(self._tags))
        return [
            ((gaps / stddevs)[:, None], 1.0 / stddevs[:, None, None], columns.reshape(-1, 1))
            for gaps, stddevs, columns in (
                (rig, rig_stddevs, self._rig),
                (first, self._first_stddevs, self._states[0]),
                (0.0 * faint, faint, self._tags),
                (-solution.jitters, np.full(len(self._jitters), self.jitter), self._jitters),
            )
        ]

    def _moved(self, solution: Solution, step: Array) -> Solution:
        """Return the solution with a step applied.

        A state is that at its picture's time, so it moves with the first camera's offset.
        """
        states, tags, rig = step[self._states], step[self._tags], step[self._rig]
        for turns in (states[:, :3], tags[:, 3:]):
            turns /= np.maximum(np.linalg.norm(turns, axis=1, keepdims=True) / _LONGEST_TURN, 1.0)
        path, seen, later = solution.path, solution.seen, float(rig[OFFSET])
        spins, accelerations = self._imu.rates(path)
        states[:, :9] += later * np.hstack([spins, path.velocities, accelerations])
        positions = solution.tags[:, :3] + tags[:, :3]
        path = replace(path.boxplus(states), times=path.times + later)
        return replace(
            solution,
            path=path,
            tags=np.hstack([positions, rot.turned_each(tags[:, 3:], solution.tags[:, 3:])]),
            seen=replace(seen, lags=seen.lags + rig[self._columns[seen.cameras, OFFSET]] - later),
            cameras=tuple(map(_corrected, solution.cameras, rig[self._columns])),
            scales=solution.scales + rig[SCALES],
            spins=self._imu.spins(path),
            jitters=solution.jitters + step[self._jitters],
        )


def _corrected(camera: Fitted, step: Array) -> Fitted:
    mount = corrected_mount(camera.imu_T_camera, step[MOUNT].tolist())
    time_offset = camera.time_offset + step.item(OFFSET)
    return Fitted(mount, time_offset, camera.optics + step[OPTICS], camera.weight)
