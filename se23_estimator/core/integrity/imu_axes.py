"""An IMU or a camera that is turned against its TF, an axis of the wrong sign, a gyro's factor.

Each mistake is a pair of matrices that would correct the gyro and the accelerometer. The likeliest
is named once it beats the declared set-up by far, and every mistake of another cause too. A turn
that the filter has found as well, in the sensor's extrinsics, need only be the likeliest.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from ..calibration.extrinsics import Nominal
from ..config import Config
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Array
from ..types import Diagnosis
from ..wording import called, static_transform
from .factors import AHEAD, DECISIVE
from .finding import Finding, Passed
from .imu_units import GROSS, gyro_units
from .motion import Motion
from .pose_axes import is_upright, other_bodies, pose_axes
from .regression import Regression

_OPTICAL = Pose((-0.5, 0.5, -0.5, 0.5))
_EYE = np.eye(3)
_SIGNS = [np.diag(each) for each in product((1.0, -1.0), repeat=3)]
RIGHT_ANGLES = [
    matrix
    for order, signs in product(permutations(range(3)), _SIGNS)
    if np.linalg.det(matrix := signs[list(order)]) > 0.0
]
"""The 24 rotations that take axes to axes, the unit first."""

_LEAST_DOF, _MISFIT_RATIO = 10.0, 2.0
"""A gross mistake leaves so many times the misfit of its cure."""

_SKIDDING = 1.0 / 3.0, 12.0
"""A base's own rate of turn may be so many times the true one. One that skids overstates it."""

_SAME_TURN = math.radians(20.0)
_CAUSES = {
    "none": "",
    "gyro factor": "gyro_units",
    "optical": "optical_frame",
    "world": "pose_axes",
}
"""By the kind of mistake. That of the other kinds is imu_axes."""

_UNSURE = "; another turn or sign fits this motion too, so first tilt and shake the robot"


class Rig(NamedTuple):
    """The declared frames and mounts, and the other evidence for the IMU's axes."""

    nominal: Nominal | None
    """Of the sensor whose frames gave the motion. None for dead reckoning."""
    base_T_imu: Pose
    imu_frame: str
    witness: str = ""
    """The dead reckoning that gave the motion, or else one that agrees with the IMU."""
    is_camera: bool = False
    source: str = ""
    """The channel whose samples gave the motion."""
    filter_turn: Array = _EYE
    """The turn of the IMU's readings that would equal the filter's correction of the extrinsics."""


class _Mistake(NamedTuple):
    kind: str
    gyro: Array
    accel: Array
    cost: float
    """Twice its negative log prior."""


def check_imu_axes(motion: Motion, rig: Rig, config: Config) -> Finding:
    up = config.up if rig.nominal else (0.0, 0.0, 1.0)
    gravity = rot.scaled(up, -config.gravity)
    turns, (forces, anyhow) = motion.turns(), motion.forces(gravity)
    if turns.dof + forces.dof < _LEAST_DOF:
        return Passed.UNDECIDED
    mistakes = list(_mistakes(turns, forces, rig))
    has_world = bool(rig.source and config.gravity) and not rig.is_camera
    if has_world and rig.nominal:
        bodies = other_bodies(motion, rig.nominal.imu_T_sensor, up)
        mistakes += [_Mistake("world", each, each, 3.0) for each in bodies]
    _, gyros, accels, priors = map(np.array, zip(*mistakes, strict=True))
    misfits = np.array([turns.misfits(gyros), forces.misfits(accels)])
    if rig.nominal:  # The map's own axes may be other than declared.
        is_free = np.array([each.kind in ("none", "world") for each in mistakes])
        misfits[1, is_free] = anyhow.misfits(accels[is_free])
    costs = priors + np.dot([turns.dof, forces.dof], np.log(misfits))
    best = int(costs.argmin())
    found, (turning, forcing) = mistakes[best], misfits[:, best].tolist()
    explained = np.array([turns.explains(turning), anyhow.explains(forcing)])
    alike = np.array([_alike(each, found) for each in mistakes])
    if not motion.on_map:  # Short chains of tracks may never show the accelerometer.
        alike[1:] |= (gyros[1:] == found.gyro).all(axis=(1, 2))
    is_borne_out = _is_borne_out(found, rig)
    to_beat = costs[best] + (0.0 if is_borne_out else AHEAD)
    rivals = np.flatnonzero(~alike & (costs < to_beat))
    if best == 0:
        if has_world and not is_upright(motion, _EYE, up):
            is_shown = explained.all() and forces.dof > 0.5 * _LEAST_DOF and not len(rivals)
            return _of_world(motion, _EYE, rig, config) if is_shown else Passed.UNDECIDED
        is_shown = explained[0] and forces.dof > _LEAST_DOF
        is_doubted = any(_is_borne_out(mistakes[each], rig) for each in rivals)
        return Passed.YES if is_shown and not is_doubted else Passed.UNDECIDED
    is_gross = (explained & (misfits[:, 0] > _MISFIT_RATIO * misfits[:, best])).any()
    causes = {_CAUSES.get(mistakes[each].kind) for each in (best, *rivals)}
    is_decisive = is_gross and costs[0] - costs[best] >= DECISIVE
    if not (is_decisive or is_borne_out) or len(causes) > 1:
        return Passed.UNDECIDED
    for late in motion.out_of_step():  # In a sway, a long time offset can look like a turn.
        own = late.turns().misfits(_EYE), late.forces(gravity)[bool(rig.nominal)].misfits(_EYE)
        if np.dot([turns.dof, forces.dof], np.log(own)).item() < to_beat:
            return Passed.UNDECIDED
    if found.kind == "world":
        return _of_world(motion, found.accel, rig, config)
    named = _named(found, rig, config)
    return replace(named, message=named.message + _UNSURE) if len(rivals) else named


def _of_world(motion: Motion, body: Array, rig: Rig, config: Config) -> Diagnosis:
    assert rig.nominal is not None
    message = pose_axes(motion.vertical(body), body, rig.nominal, rig.base_T_imu, config)
    return Diagnosis("pose_axes", message, (rig.source,))


def _is_borne_out(mistake: _Mistake, rig: Rig) -> bool:
    turn = rig.filter_turn
    return mistake.kind == "turned" and _angle(turn, mistake.gyro) < _SAME_TURN < _angle(turn, _EYE)


def _alike(a: _Mistake, b: _Mistake) -> bool:
    """Tell whether either's cure would do. A gyro's sign that no motion shows does no harm.

    An accelerometer's does, since the filter feels forces that are too weak for this regression.
    """
    if {a.kind, b.kind} <= {"turned", "optical"}:
        return _angle(a.gyro, b.gyro) < 2.0 * _SAME_TURN
    return a.kind == b.kind and np.array_equal(a.accel, b.accel)


def _mistakes(turns: Regression, forces: Regression, rig: Rig) -> Iterator[_Mistake]:
    yield _Mistake("none", _EYE, _EYE, 0.0)
    for signs in _SIGNS[1:]:
        flips = float(np.sum(signs < 0.0))
        yield _Mistake("gyro signs", signs, _EYE, 14.0 if flips == 2.0 else 2.0 + flips)
        yield _Mistake("accel signs", _EYE, signs, {1.0: 6.0, 2.0: 14.0, 3.0: 3.0}[flips])
        if flips != 2.0:  # Two in both sensors are a half turn.
            yield _Mistake("both signs", signs, signs, 6.0)
    read = turns.by_matrix.dot(_EYE.ravel()).ravel()
    factor = float(read.dot(turns.seen.ravel()) / (read.dot(read) + 1e-12))
    low, high = (1.0 / GROSS, GROSS) if rig.nominal else _SKIDDING
    if factor and not low <= abs(factor) <= high:
        yield _Mistake("gyro factor", factor * _EYE, _EYE, 2.0 if factor > 0.0 else 12.0)

    optical = _EYE
    if rig.nominal and rig.is_camera:
        mount = rig.nominal.imu_T_sensor
        optical = rot.to_matrix((mount @ _OPTICAL.inverse() @ mount.inverse()).q_xyzw)
        yield _Mistake("optical", optical, optical, 0.0)
    square = [each for each in RIGHT_ANGLES[1:] if _angle(each, optical) > _SAME_TURN]
    yield from (_Mistake("turned", each, each, 5.0) for each in square)
    usual = np.array([_EYE, optical, *square])
    turn = _best_turn(turns, forces, usual)
    if all(_angle(each, turn) > _SAME_TURN for each in usual):
        yield _Mistake("turned", turn, turn, 10.0)


def _best_turn(turns: Regression, forces: Regression, starts: Array) -> Array:
    """Return the rotation of any angle that fits best, by Gauss-Newton from the best start."""
    both = turns, forces
    turn = starts[np.argmin(np.sum([r.dof * np.log(r.misfits(starts)) for r in both], axis=0))]
    for _ in range(4):
        normal, gradient, slopes = 4.0 * _EYE, np.zeros(3), (rot.skew(_EYE) @ turn).reshape(3, 9).T
        for each in both:
            weight = each.dof / (3 * max(each.samples, 1) * each.misfits(turn)[0])
            jacobian = each.by_matrix.reshape(-1, 9) @ slopes
            normal += weight * jacobian.T @ jacobian
            gradient += weight * (each.seen - each.by_matrix @ turn.ravel()).ravel() @ jacobian
        turn = rot.to_matrix(rot.exp(np.linalg.solve(normal, gradient).tolist())) @ turn
    return turn


def _angle(a: Array, b: Array) -> float:
    return math.acos(min(max(0.5 * (float(np.sum(a * b)) - 1.0), -1.0), 1.0))


def _named(mistake: _Mistake, rig: Rig, config: Config) -> Diagnosis:
    if mistake.kind == "gyro factor":
        factor = float(mistake.gyro[0, 0])
        return gyro_units(f"reads {1.0 / factor:.3g} times the robot's turns", factor, config)
    if "signs" in mistake.kind:
        return Diagnosis("imu_axes", _signs(mistake, config))
    turn, base = Pose(rot.from_matrix(mistake.gyro)), config.base_frame
    turned = f"is turned by {math.degrees(_angle(mistake.gyro, _EYE)):.0f} degrees against"
    of_imu = static_transform(rig.base_T_imu @ turn, base, rig.imu_frame)
    if rig.nominal is None:
        cure = f"publish this in place of the old: {of_imu}"
        return Diagnosis("imu_axes", f"by {rig.witness}, the IMU {turned} its TF; {cure}")

    sensor, mount = rig.nominal.frame, rig.nominal.imu_T_sensor
    q_xyzw = (rig.base_T_imu @ turn.inverse() @ mount).q_xyzw
    mended = Pose(q_xyzw, (rig.base_T_imu @ mount).position)
    of_sensor = static_transform(
        mended, base, sensor or "SENSOR_FRAME", rig.nominal.frame_parameter
    )
    name = called(sensor, rig.nominal.source)
    if mistake.kind == "optical":
        return Diagnosis(
            "optical_frame",
            f"the pictures carry the frame {sensor!r}, whose x is forward; stamp them with the"
            f" optical frame, whose z is, or publish this in place of the old: {of_sensor}",
            (rig.source,),
        )
    message = f"{name} {turned} the IMU and {rig.witness}; publish instead: {of_sensor}"
    if not rig.witness:
        message = (
            f"the IMU {turned} {name}, and the data cannot tell whose TF is wrong; if the"
            f" IMU's is, publish in its place: {of_imu} (otherwise: {of_sensor})"
        )
    return Diagnosis("imu_axes", message)


def _signs(mistake: _Mistake, config: Config) -> str:
    faults, cures = [], []
    for name, short, signs in (
        ("gyro", "gyro", mistake.gyro),
        ("accelerometer", "accel", mistake.accel),
    ):
        axes = [axis for axis, sign in zip("xyz", signs.diagonal(), strict=True) if sign < 0.0]
        if len(axes) == 3:
            cures.append(f"imu.{short}_scale to {-getattr(config.imu, f'{short}_scale'):g}")
        elif axes:
            matrix = np.reshape(getattr(config.calibration, f"{short}_matrix"), (3, 3)) @ signs
            cures.append(f"calibration.{short}_matrix to {(matrix + 0.0).ravel().tolist()}")
        faults += [f"the {name}'s {', '.join(axes)}"] * bool(axes)
    cure = f"mend the driver, or set {' and '.join(cures)}"
    return f"the sign is wrong of {' and of '.join(faults)}; {cure}"
