"""A landmark sensor's extrinsics and time offset: their blocks, and how they enter a frame."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..config import Config, SensorSettings
from ..ekf.blocks import ATTITUDE, GRAVITY, MOVING, POSITION, SLAM_POINTS, VELOCITY, Block
from ..ekf.covariance import layout_of
from ..ekf.prediction import Reading
from ..ekf.state import Prior, State
from ..geometry import rotation as rot
from ..geometry.block_matrix import MATRIX, SCALAR, BlockMatrix
from ..geometry.pose import Pose
from ..geometry.rotation import Array, Floats
from .observability import Excitation

EXTRINSICS_TOLERANCE = np.repeat([math.radians(0.08), 0.004], 3) ** 2
OFFSET_TOLERANCE = np.array([4e-4]) ** 2
_TILT_TOLERANCE = math.radians(0.15)
"""By how much real IMUs bend these estimates where the nominal values are right."""

_SHORTEST_WINDOW, _LONGEST_WINDOW = 0.01, 0.2
_BLUR = 4.0
"""The rates' scatter errs the same way in many frames running, so it counts several times over."""

_SLOW = 0.1
_STEADY_NS = 1_000_000_000
_ALL_SIX, _THE_ONE, _BOTH = np.eye(6), np.eye(1), np.eye(2)


@lru_cache(maxsize=64)
def sensor_blocks(sensor: str) -> tuple[Block, Block]:
    """Return the blocks of its extrinsics (δθ and δp, in its own axes) and of its time offset."""
    return Block(f"extrinsics of {sensor}", 6), Block(f"time offset of {sensor}", 1)


class Nominal(NamedTuple):
    """What a sensor's last frame was declared with, and since when its pose has been that."""

    sensor: str
    imu_T_sensor: Pose
    time_offset: float
    since_ns: int = 0
    changes: int = 0

    @property
    def is_fixed(self) -> bool:
        """Tell a sensor that is bolted on, and at most was corrected, from one on a gimbal."""
        return self.changes < 5


def sensors_of(state: State) -> list[Nominal]:
    return [each for each in state.nominal.values() if type(each) is Nominal]


def corrected_mount(nominal: Pose, deviation: Floats) -> Pose:
    a, b, c, x, y, z = deviation
    return nominal @ Pose(rot.exp((a, b, c)), (x, y, z))


def deviation_of(nominal: Pose, mount: Pose) -> tuple[float, ...]:
    step = nominal.inverse() @ mount
    return rot.log(step.q_xyzw) + step.position


def time_offset_of(state: State, sensor: str) -> float:
    """Return the estimated offset beyond the nominal one."""
    layout, block = state.covariance.layout, sensor_blocks(sensor)[1]
    return state.mean.item(layout[block].start) if block in layout.sizes else 0.0


def with_sensor(state: State, given: Nominal, config: Config) -> State:
    """Give a new sensor its blocks. For a known one, follow a change of the nominal values."""
    extrinsics, offset = sensor_blocks(given.sensor)
    known = state.nominal.get(extrinsics)
    if known is None:
        state = _with_priors(state, given.sensor, config)
        return state.with_nominal(extrinsics, given._replace(since_ns=state.stamp_ns))
    moved = known.imu_T_sensor is not given.imu_T_sensor and known[1] != given[1]
    if not moved and known.time_offset == given.time_offset:
        return state
    # A user who declares what the filter had found must not have it counted twice.
    seconds, deviation = state.value(offset).item(), state.value(extrinsics).tolist()
    left = seconds + known.time_offset - given.time_offset
    state = state.with_value(offset, min(left, seconds, key=abs))
    rest = deviation_of(given.imu_T_sensor, corrected_mount(known.imu_T_sensor, deviation))
    was_steady = known.is_fixed and state.stamp_ns - known.since_ns > _STEADY_NS
    if was_steady and math.hypot(*rest) < 0.7 * math.hypot(*deviation):
        state = state.with_value(extrinsics, np.array(rest))
    since_ns = state.stamp_ns if moved else known.since_ns
    changed = given._replace(since_ns=since_ns, changes=known.changes + moved)
    return state.with_nominal(extrinsics, changed)


def _with_priors(state: State, sensor: str, config: Config) -> State:
    """There are entries to save so many sensors in. Any further ones are held fixed."""
    settings, (extrinsics, offset) = config.calibration, sensor_blocks(sensor)
    others = [each for each in sensors_of(state) if each.sensor != sensor]
    share = float(len(others) < len(settings.entries))
    saved = settings.saved.get(sensor, SensorSettings())
    if_wrong = np.repeat([settings.mount_rotation_stddev, settings.mount_position_stddev], 3) ** 2
    if_right = np.repeat([saved.rotation_stddev, saved.position_stddev], 3) ** 2
    state = state.calibrating(extrinsics, Prior(share * if_wrong, if_right, EXTRINSICS_TOLERANCE))
    if_wrong = np.array([share * settings.time_offset_stddev**2])
    return state.calibrating(offset, Prior(if_wrong, np.zeros(1), OFFSET_TOLERANCE))


def with_offset_found(
    state: State, sensor: str, seconds: float, stddev: float, config: Config
) -> State:
    """Take a time offset from a search, and give up what was estimated under a wrong one."""
    state, offset = _with_priors(state, sensor, config), sensor_blocks(sensor)[1]
    if GRAVITY in state.priors:
        state = state.calibrating(GRAVITY, state.priors[GRAVITY])
    return state.with_value(offset, seconds).forgotten(offset, np.array([[stddev**2]]))


def with_offset_relinearised(state: State, sensor: str, correction: Array) -> State:
    """Add the square of the time offset's last step to its variance, up to the prior's.

    What earlier frames showed of the offset was linearised that far from where it is now.
    """
    offset = sensor_blocks(sensor)[1]
    if (prior := state.priors.get(offset)) is None:
        return state
    variance = state.covariance.variances(offset).item()
    step = correction.item(state.covariance.layout[offset].start)
    added = min(step * step, prior.if_wrong.item() - variance)
    return state.inflated(offset, np.array([[added]])) if added > 0.01 * variance else state


def with_map_tilt(state: State, config: Config) -> State:
    """Once a map is met its axes count, and the vertical may lean against them."""
    if GRAVITY in state.priors or not config.calibration.map_tilt_stddev * config.gravity:
        return state
    if_wrong, tolerance = (
        np.full(2, (config.gravity * angle) ** 2)
        for angle in (config.calibration.map_tilt_stddev, _TILT_TOLERANCE)
    )
    return state.calibrating(GRAVITY, Prior(if_wrong, np.zeros(2), tolerance))


def with_unobservable_frozen(state: State, excitation: Excitation, settled: bool) -> State:
    """Freeze what the recent motion cannot show, and all until landmarks have settled the pose."""
    if settled and excitation.shows_all and not state.frozen:
        return state
    if GRAVITY in state.priors:
        state = state.with_frozen(GRAVITY, None if settled else _BOTH)
    for nominal in sensors_of(state):
        extrinsics, offset = sensor_blocks(nominal.sensor)
        if extrinsics in state.priors:
            hidden = excitation.hidden_of(nominal.imu_T_sensor) if settled else _ALL_SIX
            state = state.with_frozen(extrinsics, hidden)
        if offset in state.priors:
            shown = settled and excitation.shows_time_offset
            state = state.with_frozen(offset, None if shown else _THE_ONE)
    return state


_EXTRINSICS, _OFFSET = sensor_blocks("")
_AT = layout_of((*MOVING, _EXTRINSICS, _OFFSET))
_TURN, _MOVE = _AT[ATTITUDE], _AT[POSITION]
_OWN_TURN, _OWN_MOVE = (slice(i, i + 3) for i in _AT.rows(_EXTRINSICS)[::3])
_COLUMN = np.eye(3)[:, :, None]
_EQUIVALENT = BlockMatrix(
    np.eye(6, _AT.size),
    [(_TURN, _OWN_TURN, MATRIX), (_MOVE, _OWN_MOVE, MATRIX)],
    [(_MOVE, _OWN_TURN, MATRIX.transpose(0, 2, 1))],
    [(_TURN, _AT[_OFFSET], _COLUMN)],
    [(_MOVE, _AT[_OFFSET], _COLUMN)],
    [(_MOVE, _AT[VELOCITY], SCALAR)],
)
TIME_COLUMN = _AT[_OFFSET].start


class SensorView(NamedTuple):
    """`mount` is the sensor's pose when it measured, on the IMU at the state's stamp.

    A frame depends on the sensor's pose alone. So an error of the calibration looks like some
    error of the IMU's pose, and the matrix `equivalent` gives that, over the blocks `parts`.
    """

    mount: Pose
    parts: tuple[Block, ...]
    equivalent: Array
    blur: float = 0.0
    """Radians on each axis by which the attitude is not linear in the time offset's error."""


def sensor_view(
    state: State,
    nominal: Nominal,
    stamp_ns: int,
    reading: Reading,
    smoothing_s: float = 0.0,
    recent: Callable[[float], list[Reading]] | None = None,
) -> SensorView:
    """`stamp_ns` holds the nominal time offset. The rest of the way is taken at a steady speed.

    The Jacobian by the time offset is the gyro's rate. Within the offset's range of error a
    wobbling gyro gives no one rate, and in gentle motion a single reading is mostly noise. So the
    mean of the `recent` readings serves, and their scatter counts as noise. In gentle motion that
    window ends `smoothing_s` early: the newest noise is in the residual too, and would drag the
    offset by tens of milliseconds.
    """
    blocks, (q_xyzw, _, velocity) = sensor_blocks(nominal.sensor), state.navigation
    *deviation, seconds = state.value(blocks).tolist()
    ahead = seconds + (stamp_ns - state.stamp_ns) * 1e-9
    spin, travel = rot.subtract(reading, state.gyro_bias), rot.scaled(velocity, ahead)
    mount = corrected_mount(nominal.imu_T_sensor, deviation)
    if ahead:
        mount = (
            Pose(rot.exp(rot.scaled(spin, ahead)), rot.rotate(rot.conjugate(q_xyzw), travel))
            @ mount
        )
    stddev = math.sqrt(abs(state.covariance.variances(blocks[1]).item()))
    window_s, blur = min(3.0 * stddev + smoothing_s, _LONGEST_WINDOW), 0.0
    if recent is not None and stddev and window_s > _SHORTEST_WINDOW:
        lag_s = min(smoothing_s, _LONGEST_WINDOW)
        rates = np.array([reading, *recent(window_s + lag_s)])[:, :3]
        window = rates[int(len(rates) * lag_s / (window_s + lag_s)) :]
        mean = window.sum(axis=0) / len(window)
        scatter = (rates - mean).ravel()
        spin = rot.subtract(mean.tolist(), state.gyro_bias)
        blur = _BLUR * stddev * math.sqrt(scatter.dot(scatter) / len(scatter))
    # At rest the velocity's estimate is all error, and its product with the residual would drag.
    if math.hypot(*velocity) ** 2 < min(4.0 * state.covariance.variances(VELOCITY).sum(), _SLOW**2):
        velocity = rot.ZERO
    r = rot.matrix_entries(rot.multiply(q_xyzw, mount.q_xyzw))
    arm, rate = rot.rotate(q_xyzw, mount.position), rot.rotate(q_xyzw, spin)
    equivalent = _EQUIVALENT((
        *r, *rot.cross(arm, r[0::3]), *rot.cross(arm, r[1::3]), *rot.cross(arm, r[2::3]),
        *rate, *rot.add(velocity, rot.cross(travel, rate)), ahead,
    ))  # fmt: skip
    return SensorView(mount, MOVING + blocks, equivalent, blur)


def lever_drag(view: SensorView, information: Array, variance: float) -> Array:
    """Return the mean pull of the gyro's noise on the sensor's position, as a gradient.

    That noise turns the lever in the Jacobian, and is in the residual too. In gentle motion their
    product would drag the sensor toward the landmarks by decimetres. `information` is H' S^-1 H by
    the pose, and `variance` the attitude's noise since the last frame. Later frames feel as much
    of that noise again as this one.
    """
    (*_, xy, xz), (*_, yx, _, yz), (*_, zx, zy, _), *_ = information.tolist()
    in_map, drag = rot.scaled((yz - zy, zx - xz, xy - yx), 2.0 * variance), np.zeros(_AT.size)
    drag[_OWN_MOVE] = np.dot(in_map, view.equivalent[_MOVE, _OWN_MOVE])
    return drag


def with_landmarks_recentred(state: State, view: SensorView, correction: Array) -> State:
    """Let SLAM landmarks share the sensor's rotation error, as they share the vehicle's.

    A turn of the sensor together with all that it has placed is unobservable while it stands. Left
    about their uncorrected places, the landmarks' errors would seem to show that turn.
    """
    blocks, layout = view.parts[-2:], state.covariance.layout
    if SLAM_POINTS not in layout.sizes:
        return state
    rows = layout[SLAM_POINTS]
    by_turn = rot.skew(-correction[rows].reshape(-1, 3)).reshape(-1, 3)
    jacobian = by_turn.dot(view.equivalent[_TURN, _OWN_TURN.start :])
    return state._replace(covariance=state.covariance.sheared(rows, jacobian, blocks))
