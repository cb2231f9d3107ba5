"""How a sensor's extrinsics and time offset enter a frame's Jacobian."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..ekf.blocks import ATTITUDE, IMU_STATE, POSITION, VELOCITY, Block, Columns, Shear
from ..ekf.covariance import layout_of
from ..ekf.prediction import Reading
from ..ekf.state import State
from ..geometry import rotation as rot
from ..geometry.block_matrix import CROSS, MATRIX, SCALAR, BlockMatrix
from ..geometry.pose import Pose
from ..geometry.rotation import Array
from .extrinsics import Nominal, corrected_mount, sensor_blocks

_SHORTEST_WINDOW, _LONGEST_WINDOW = 0.01, 0.2
_RATE_SCATTER_INFLATION = 4.0
"""The rates' scatter errs the same way in many frames running, so it counts several times over."""

_EXTRINSICS, _OFFSET = sensor_blocks("")
_AT = layout_of((*IMU_STATE, _EXTRINSICS, _OFFSET))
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
    [(_MOVE, _TURN, CROSS)],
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
    window_s: float = 0.0
    """Over which the rate in the Jacobian by time is averaged."""


def sensor_view(
    state: State,
    nominal: Nominal,
    stamp_ns: int,
    reading: Reading,
    smoothing_s: float = 0.0,
    recent: Callable[[float], list[Reading]] | None = None,
) -> SensorView:
    """Return the sensor's pose on the IMU at the sample's time, with its Jacobian.

    `stamp_ns` holds the nominal time offset. The rest of the way is taken at a steady speed. That
    travel is in map axes, so it turns with the velocity and not with the attitude.

    The Jacobian by the time offset is the gyro's rate. Within the offset's range of error a
    wobbling gyro gives no one rate, and in gentle motion a single reading is mostly noise. So the
    mean of the `recent` readings serves, over that range and `smoothing_s` more, and their scatter
    counts as noise.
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
        rates = np.array([reading, *recent(window_s)])[:, :3]
        mean = rates.sum(axis=0) / len(rates)
        scatter = (rates - mean).ravel()
        spin = rot.subtract(mean.tolist(), state.gyro_bias)
        blur = _RATE_SCATTER_INFLATION * stddev * math.sqrt(scatter.dot(scatter) / len(scatter))
    r = rot.matrix_entries(rot.multiply(q_xyzw, mount.q_xyzw))
    arm, rate = rot.rotate(q_xyzw, mount.position), rot.rotate(q_xyzw, spin)
    equivalent = _EQUIVALENT((
        *r, *rot.cross(arm, r[0::3]), *rot.cross(arm, r[1::3]), *rot.cross(arm, r[2::3]),
        *rate, *rot.add(velocity, rot.cross(travel, rate)), ahead, *travel,
    ))  # fmt: skip
    return SensorView(mount, IMU_STATE + blocks, equivalent, blur, window_s)


def noise_drag(
    view: SensorView, information: Array, white: float, used: float, period_s: float
) -> Array:
    """Return the mean of H' S^-1 r that comes of the gyro's noise being in both H and r.

    It turns the lever in the Jacobian by the sensor's position, and is in the rate that is the
    Jacobian by time. In gentle motion it would drag the first by decimetres and the second by tens
    of milliseconds. `information` is H' S^-1 H by the pose. `white` is the gyro's squared noise
    density, and `used` the one in the process noise, which sets the attitude's gain K.
    """
    (xx, _, _, _, xy, xz), (_, yy, _, yx, _, yz), (_, _, zz, zx, zy, _), *_ = information.tolist()
    variance, drag = white * period_s, np.zeros(_AT.size)
    in_map = rot.scaled((yz - zy, zx - xz, xy - yx), variance)
    drag[_OWN_MOVE] = np.dot(in_map, view.equivalent[_MOVE, _OWN_MOVE])
    if variance:
        # A smoother's estimate of that noise falls off as K (1 - K)^n / (2 - K), n frames away.
        gain = min(math.sqrt(used * period_s * abs(xx + yy + zz) / 3.0) + 1e-6, 1.0)
        window_s = max(view.window_s, period_s)
        shared = (1.0 - (1.0 - gain) ** (window_s / period_s)) / (gain * (2.0 - gain) * window_s)
        drag[TIME_COLUMN] = -variance * (xx + yy + zz) * shared
    return drag


def sensor_recentring(state: State, view: SensorView, correction: Array) -> list[Shear]:
    """Re-express the errors about a corrected state, so that no correction passes for motion.

    The time offset shows as the velocity changes, and the sensor's rotation as SLAM landmarks move
    in its view. A correction changes both in the Jacobians alone. So the position's error takes up
    the first, and the landmarks' errors share the sensor's δθ as they share the vehicle's.
    """
    (extrinsics, offset), layout, shears = view.parts[-2:], state.covariance.layout, []
    if offset in state.priors:
        shears.append(Shear(POSITION, offset, -correction[_AT[VELOCITY], None]))
    for block in layout.nonlinear:
        if isinstance(block, Columns):
            by_turn = rot.skew(-correction[layout[block]].reshape(-1, 3)).reshape(-1, 3)
            jacobian = by_turn.dot(view.equivalent[_TURN, _OWN_TURN.start :])
            shears.append(Shear(block, (extrinsics, offset), jacobian))
    return shears
