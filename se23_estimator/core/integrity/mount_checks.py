"""One source of poses against the IMU: a wrong scale, a sensor far from its TF, or a knock."""

import cmath
import math
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from ..calibration.extrinsics import corrected_mount, sensor_blocks
from ..fusion.history import History
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..types import Diagnosis
from ..wording import called, static_transform
from .factors import AHEAD, ANY_LEVER, DECISIVE, WHOLE_NS, WINDOWS_NS, of_factor
from .finding import Check, Finding, Passed
from .imu_units import GROSS
from .inertial_fit import inertial_fit
from .paths import Kind, Path, Witness
from .signatures import GROSS_TURN, lever_of

_GROSS_LEVER, _GROSS_KNOCK = 0.25, math.radians(1.5)
"""The calibration corrects less than these metres and radians, with a warning."""


class MountChecks:
    def __init__(self, paths: Mapping[str, Path], history: History) -> None:
        self._paths, self._history = paths, history
        self._alone: dict[str, Check] = {}

    def findings(self, now_ns: int, imu_has_agreed: bool) -> Iterator[Finding]:
        """Yield what the IMU shows of each source's mounting.

        An IMU whose axes are wrong would make the filter turn a mount, as a knock does.
        """
        for name, path in self._paths.items():
            if path.witness.kind is not Kind.TWIST and not path.witness.is_camera:
                check = self._alone.setdefault(name, Check())
                yield check.run(partial(self._against_the_imu, path), now_ns)
            if imu_has_agreed:
                yield self._of_knock(path)

    def _against_the_imu(self, path: Path) -> Finding:
        """Return a diagnosis if a path's scale or lever arm disagrees with the IMU.

        The recent window tells when a fault begins or ends, and the whole path its size.
        """
        if type(found := self._beside_a_twist(path)) is Diagnosis:
            return found
        recent = self._in_window(path, WINDOWS_NS[0])
        if recent is Passed.YES and self._alone[path.witness.model].finding is not Passed.UNDECIDED:
            return recent
        whole = self._in_window(path, WHOLE_NS)
        return whole if type(whole) is Diagnosis or recent is Passed.UNDECIDED else recent

    def _in_window(self, path: Path, window_ns: int) -> Finding:
        witness, since_ns = path.witness, self._history.newest_ns - window_ns
        gravity = rot.scaled(self._history.config.up, -self._history.config.gravity)
        fit = inertial_fit(path.since(since_ns), gravity, ANY_LEVER)
        if fit is None or not self._history.config.gravity:
            return Passed.UNDECIDED
        size, turn = cmath.polar(fit.factor)
        is_scaled = not 1.0 / GROSS < size < GROSS
        is_moved = math.hypot(*fit.lever) > _GROSS_LEVER * max(size, 1.0)
        if (witness.shows_heading and abs(turn) > GROSS_TURN) or (is_scaled and is_moved):
            return Passed.UNDECIDED
        if is_scaled:
            if fit.shows_factor and fit.against_factor(cmath.rect(1.0, turn)) > DECISIVE:
                return of_factor(witness, size, Witness("", "", "the IMU"))
        elif is_moved:
            if fit.shows_lever and fit.against_lever(rot.ZERO) > DECISIVE:
                return self._of_lever(path, fit.lever)
        elif fit.shows_factor:
            return Passed.YES
        return Passed.UNDECIDED

    def _beside_a_twist(self, path: Path) -> Finding:
        """Look for a lever arm, which dead reckoning shows far better than the IMU does.

        The twist's own frame may be ahead of the axle instead. The accelerometer must deny that.
        """
        since_ns = self._history.newest_ns - WHOLE_NS
        gravity = (0.0, 0.0, -self._history.config.gravity)
        for one in self._paths.values():
            lever = lever_of(one, path, since_ns) if one.witness.kind is Kind.TWIST else None
            if lever is None or not max(_GROSS_LEVER, path.stddev) < abs(lever) < 2.0 * ANY_LEVER:
                continue
            on_imu = rot.rotate(one.mount.q_xyzw, (lever.real, lever.imag, 0.0))
            fit = inertial_fit(one.since(since_ns), gravity, ANY_LEVER)
            odds = fit and fit.against_lever(rot.scaled(on_imu, -1.0)) - fit.against_lever(rot.ZERO)
            if odds is not None and odds > (0.0 if abs(lever.imag) > _GROSS_LEVER else AHEAD):
                return self._of_lever(path, on_imu)
        return Passed.UNDECIDED

    def _of_lever(self, path: Path, lever: rot.Vec3) -> Diagnosis:
        witness, mount = path.witness, path.mount
        found = self._history.base_T_imu @ Pose(mount.q_xyzw, rot.add(mount.position, lever))
        message = (
            f"{witness.called} is {math.hypot(*lever):.2f} m from where TF has it, by its motion;"
            f" measure both, or publish in its place: {self._transform(found, witness)}"
        )
        return Diagnosis("extrinsics", message, (witness.source,))

    def _of_knock(self, path: Path) -> Finding:
        latest, witness = self._history.latest, path.witness
        record = latest and latest.sources.get(witness.model)
        if latest is None or record is None or (before := record.status.before_knock) is None:
            return Passed.UNDECIDED
        nominal = witness.nominal
        assert nominal is not None
        state, block = latest.state, sensor_blocks(nominal.sensor)[0]
        turned, mount = state.value(block)[:3] - before, state.nominal[block].imu_T_sensor
        distance = turned.dot(np.linalg.solve(state.covariance.of(block)[:3, :3], turned))
        if (angle := math.hypot(*turned)) < _GROSS_KNOCK or distance < DECISIVE:
            return Passed.UNDECIDED
        found = self._history.base_T_imu @ corrected_mount(mount, state.value(block).tolist())
        message = (
            f"{called(nominal.frame, nominal.source)} has turned by {math.degrees(angle):.1f}"
            " degrees on its mount, as after a knock; fasten it, and publish in place of its old"
            f" transform: {self._transform(found, witness)}"
        )
        return Diagnosis("extrinsics", message, (witness.source,))

    def _transform(self, base_T_sensor: Pose, witness: Witness) -> str:
        assert witness.nominal is not None
        frame, parameter = witness.nominal.frame or "SENSOR_FRAME", witness.nominal.frame_parameter
        return static_transform(base_T_sensor, self._history.config.base_frame, frame, parameter)
