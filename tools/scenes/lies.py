"""What a faulty source makes of its samples: nine kinds of fault, for each kind of sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from se23_estimator import FeatureFrame, Pose, PoseSample, WheelSample
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.geometry.rotation import Vec3
from se23_estimator.datasets.simulated import START_NS

from .own_sensors import stamped

KINDS = ("glitch", "step", "drift", "freeze", "zeros", "sign", "scale", "frame", "delay")
OF_THE_SET_UP = ("sign", "scale", "frame", "delay")
"""These may hold from the start, as a wrong setting does."""

_SPEED_S = 4.0
"""A twist is off by the fault's offset over this time."""


@dataclass(frozen=True)
class Fault:
    """It holds from `start_s` to `end_s`. Each kind uses the one figure that is its size."""

    kind: str
    start_s: float
    end_s: float = np.inf
    offset: Vec3 = rot.ZERO
    """m. A drift gains this in 5 s."""
    factor: float = 1.0
    yaw: float = 0.0
    late_s: float = 0.0

    def holds(self, stamp_ns: int) -> bool:
        return self.start_s <= (stamp_ns - START_NS) * 1e-9 < self.end_s

    def shift(self, stamp_ns: int) -> Vec3:
        share = ((stamp_ns - START_NS) * 1e-9 - self.start_s) / 5.0
        return rot.scaled(self.offset, share if self.kind == "drift" else 1.0)


def random_fault(random: np.random.Generator, kinds: Sequence[str], period_s: float) -> Fault:
    """Sizes are log-uniform. One fault in three lasts to the end."""

    def between(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    kind, start_s, length_s = str(random.choice(kinds)), random.uniform(8.0, 20.0), between(1, 8)
    angle, metres = random.uniform(0.0, 2.0 * np.pi), between(0.3, 5.0)
    if kind == "glitch":
        length_s, metres = period_s * int(random.integers(1, 4)), between(1.0, 30.0)
    elif random.random() < 1 / 3:
        length_s, start_s = np.inf, start_s * (kind not in OF_THE_SET_UP or random.random() < 0.5)
    offset = float(metres * np.cos(angle)), float(metres * np.sin(angle)), 0.0
    factor, yaw = between(1.5, 4.0) ** random.choice([-1, 1]), between(0.3, 3.0)
    return Fault(kind, start_s, start_s + length_s, offset, factor, yaw, between(0.1, 0.5))


def lying(samples: Sequence[Any], fault: Fault) -> list[Any]:
    told, last = [], samples[0]
    for sample in samples:
        if not fault.holds(sample.stamp_ns):
            last = sample
        elif fault.kind == "freeze":
            sample = _stamped(last, sample.stamp_ns)
        elif fault.kind == "delay":
            sample = _stamped(sample, sample.stamp_ns + round(1e9 * fault.late_s))
        else:
            sample = _SPOILERS.get(type(sample), _ranges)(sample, fault)
        told.append(sample)
    return told


def left_out(samples: Sequence[Any], fault: Fault) -> list[Any]:
    return [each for each in samples if not fault.holds(each.stamp_ns)]


def _stamped(sample: Any, stamp_ns: int) -> Any:
    if type(sample) in _SPOILERS:
        return replace(sample, stamp_ns=stamp_ns)
    return stamped(stamp_ns, sample.header.frame_id, position=sample.position)


def _vector(value: Vec3, fault: Fault, shift: Vec3) -> Vec3:
    x, y, z = value
    return {
        "zeros": rot.ZERO,
        "sign": (-x, y, z),
        "scale": rot.scaled(value, fault.factor),
        "frame": rot.rotate(rot.exp((0.0, 0.0, fault.yaw)), value),
    }.get(fault.kind, rot.add(value, shift))


def _pose(sample: PoseSample, fault: Fault) -> PoseSample:
    q_xyzw, position = sample.map_T_sensor.q_xyzw, sample.map_T_sensor.position
    if fault.kind == "zeros":
        q_xyzw = rot.NO_ROTATION
    elif fault.kind == "frame" and q_xyzw != rot.NO_ROTATION:
        q_xyzw = rot.multiply(rot.exp((0.0, 0.0, fault.yaw)), q_xyzw)
    position = _vector(position, fault, fault.shift(sample.stamp_ns))
    if sample.map_T_sensor.position[2] == 0.0:
        position = position[0], position[1], 0.0
    return replace(sample, map_T_sensor=Pose(q_xyzw, position))


def _twist(sample: WheelSample, fault: Fault) -> WheelSample:
    x, y, _ = fault.shift(sample.stamp_ns)
    shift = float(np.copysign(np.hypot(x, y), x)) / _SPEED_S, 0.0, 0.0
    angular = rot.ZERO if fault.kind == "zeros" else sample.angular
    return replace(sample, linear=_vector(sample.linear, fault, shift), angular=angular)


def _frame(sample: FeatureFrame, fault: Fault) -> FeatureFrame:
    """The camera is knocked about its own y axis, by a tenth of the fault's yaw."""
    knock = Pose(rot.exp((0.0, 0.1 * fault.yaw, 0.0)))
    return replace(sample, base_T_sensor=sample.base_T_sensor @ knock)


def _ranges(sample: Any, fault: Fault) -> Any:
    values = sample.position + np.hypot(*fault.shift(sample.stamp_ns)[:2])
    factor = {"zeros": 0.0, "sign": -1.0, "scale": fault.factor}.get(fault.kind)
    values = values if factor is None else factor * sample.position
    return stamped(sample.stamp_ns, sample.header.frame_id, position=values)


_SPOILERS: dict[type, Any] = {PoseSample: _pose, WheelSample: _twist, FeatureFrame: _frame}
