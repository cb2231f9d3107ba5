"""Whether the floor slopes, and how far the base has climbed on it.

The estimate's tilt shows a steep floor. A gentle ramp is within the tilt's own error, and a level
hold would soon bend the biases to hide it. But the gyro shows the base tipping onto it.
"""

import math
from typing import NamedTuple

from ...core.ekf.blocks import ATTITUDE, GYRO_BIAS
from ...core.ekf.state import State
from ...core.fusion.context import Context
from ...core.geometry import rotation as rot
from ...core.types import NEVER

_STEEP, _TIPPED = math.radians(3.0), math.radians(0.8)
"""More tilt than an IMU's mount explains, and more tipping than an uneven floor does."""

_CROSS_AXIS = 0.03
"""The share of a turn that a gyro's skew and its mount may show as tipping."""

_LEVEL_S, _SLOPED_S = 6.0, 120.0
"""The time constants with which tipping is forgotten, since the gyro drifts."""

_LONGEST_S = 1.0


class Slope(NamedTuple):
    """Horizontal vectors are x + iy in the map."""

    stamp_ns: int = NEVER
    place: complex = 0j
    tipped: complex = 0j
    """How the floor's normal has leant lately, by the gyro."""
    allowance: float = 0.0
    """How much of that the gyro's own errors explain."""
    is_sloped: bool = False
    climb: float = 0.0
    """Metres, while the height was held all the same."""
    was_let_go: bool = False
    """Whether the height has been left to other sensors, and so is no longer the first one."""

    def after(self, state: State, context: Context, is_held: bool) -> "Slope":
        q_xyzw, (x, y, _), _ = state.navigation
        if (dt := (state.stamp_ns - self.stamp_ns) * 1e-9) <= 0.0:
            return self
        base = rot.multiply(q_xyzw, rot.conjugate(context.imu.base_T_imu.q_xyzw))
        *lean, upward = rot.rotate(base, (0.0, 0.0, 1.0))
        tilt, place = complex(*lean) * math.copysign(1.0, upward), complex(x, y)
        stddev = math.sqrt(abs(state.covariance.variances(ATTITUDE)[:2].max()))
        tipped, allowance = self.tipped, self.allowance
        assert context.snapshot is not None
        if dt < _LONGEST_S and context.snapshot.is_settled:
            spin = rot.rotate(q_xyzw, rot.subtract(context.imu.mean(dt), state.gyro_bias))
            level = rot.to_matrix(q_xyzw)[:2]
            drift = dt * math.sqrt(abs(state.covariance.through({GYRO_BIAS: level}).trace()) / 2.0)
            kept = math.exp(-dt / (_SLOPED_S if self.is_sloped else _LEVEL_S))
            tipped = kept * tipped + dt * complex(spin[1], -spin[0])
            allowance = (
                math.exp(-dt / _LEVEL_S) * allowance + _CROSS_AXIS * abs(spin[2]) * dt + drift
            )
        is_steep = abs(tilt) > _STEEP + min(3.0 * stddev, _STEEP)
        is_level = abs(tilt) + 3.0 * stddev < 0.5 * _TIPPED and self.is_sloped
        tipped *= not is_level
        limit = 0.5 * _TIPPED if self.is_sloped else math.hypot(_TIPPED, allowance)
        is_sloped, climb = is_steep or abs(tipped) > limit, self.climb
        if is_sloped and is_held and self.stamp_ns != NEVER:
            climb -= ((tilt if is_steep else tipped).conjugate() * (place - self.place)).real
        return Slope(state.stamp_ns, place, tipped, allowance, is_sloped, climb, self.was_let_go)
