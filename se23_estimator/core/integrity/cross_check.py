"""The sources against each other and against the IMU: which of them has a gross mistake.

Two paths that differ by a factor are two sides. A third source votes, or else the accelerometer.
Where neither can, both are named and neither is cured.
"""

import cmath
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..calibration.extrinsics import corrected_mount, sensor_blocks
from ..config import Config
from ..fusion.history import History
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..types import Diagnosis
from ..wording import called, static_transform
from .finding import Check, Finding, Passed
from .imu_units import GROSS, usual_factor
from .inertial_fit import inertial_fit
from .map_offset import map_offset
from .paths import Kind, Path, Witness
from .signatures import GROSS_TURN, Mistake, Signature, lever_of, signature_of

_WINDOWS_NS = 10 * 10**9, 5 * 10**9
"""The shorter shows a fault that has just begun."""

_PAIR_PAUSE_NS, _WHOLE_NS = 1_900_000_000, 40 * 10**9
_DECISIVE, _AHEAD = 25.0, 8.0
"""Squared deviations that refute what was declared, and that put one side ahead."""

_USUAL_LEVER, _ANY_LEVER, _GROSS_LEVER = 0.1, 1.0, 0.25
_GROSS_KNOCK = math.radians(1.5)

_TWISTS = {
    Mistake.EMPTY: (
        "never fill in their twist, though the robot moves by {other}",
        "have the driver publish the speed, or fuse its poses as a source of type odometry",
    ),
    Mistake.UNSIGNED: (
        "give a forward speed while the robot reverses by {other}",
        "have the driver give the speed its sign",
    ),
    Mistake.WORLD_AXES: (
        "give their twist in the world's axes, by {other}",
        "have the driver give it in the axes of child_frame_id, as nav_msgs/Odometry asks",
    ),
}


class CrossCheck:
    def __init__(self, history: History) -> None:
        self._history = history
        self.paths: dict[str, Path] = {}
        self._pairs: dict[tuple[str, str], Check] = {}
        self._alone: dict[str, Check] = {}
        self._maps: dict[str, Finding] = {}

    def path_of(self, witness: Witness) -> Path:
        """Return where a sensor notes its path."""
        if (path := self.paths.get(witness.model)) is None:
            path = self.paths[witness.model] = Path(witness)
        return path

    def has_taught(self, source: str) -> bool:
        """Tell whether the filter was still fusing a source, and had not shut it out by itself."""
        paths = (each for each in self.paths.values() if each.witness.source == source)
        return any(each.was_fused_lately() for each in paths)

    def of_pairs(self, now_ns: int) -> Iterator[Finding]:
        """Yield what each source of dead reckoning shows beside each other source."""
        for one in self.paths.values():
            for other in self.paths.values():
                if one.witness.kind.value > other.witness.kind.value:
                    key = one.witness.model, other.witness.model
                    check = self._pairs.setdefault(key, Check(longest_pause_ns=_PAIR_PAUSE_NS))
                    check.run(partial(self._of_pair, one, other), now_ns)
        yield from (each.finding for each in self._pairs.values())

    def of_each(self, now_ns: int, imu_has_agreed: bool) -> Iterator[Finding]:
        """Yield what each source of poses shows beside the IMU, and then the maps.

        An IMU whose axes are wrong would make the filter turn a sensor's mount, as a knock does.
        """
        for name, path in self.paths.items():
            if path.witness.kind is not Kind.TWIST and not path.witness.is_camera:
                check = self._alone.setdefault(name, Check())
                yield check.run(partial(self._against_the_imu, path), now_ns)
            if imu_has_agreed:
                yield self._of_knock(path)
        for path in self._on_map():
            name = path.witness.model
            if (found := self._of_map(path)) is not Passed.UNDECIDED:
                self._maps[name] = found
        yield from self._maps.values()

    @property
    def _config(self) -> Config:
        return self._history.config

    @property
    def _gravity(self) -> rot.Vec3:
        return rot.scaled(self._config.up, -self._config.gravity)

    def _transform(self, base_T_sensor: Pose, witness: Witness) -> str:
        assert witness.nominal is not None
        frame, parameter = witness.nominal.frame or "SENSOR_FRAME", witness.nominal.frame_parameter
        return static_transform(base_T_sensor, self._config.base_frame, frame, parameter)

    def _on_map(self) -> list[Path]:
        since_ns = self._history.newest_ns - _WINDOWS_NS[1]
        heard = (p for p in self.paths.values() if p.kept and p.kept[-1].stamp_ns > since_ns)
        return [each for each in heard if each.witness.kind is Kind.ON_MAP]

    def _of_pair(self, one: Path, other: Path) -> Finding:
        for window_ns in _WINDOWS_NS:
            found = signature_of(one, other, self._history.newest_ns - window_ns)
            if found is not Passed.UNDECIDED:
                break
        if not isinstance(found, Signature):
            return found
        longer = signature_of(one, other, self._history.newest_ns - _WHOLE_NS)
        if isinstance(longer, Signature) and longer.mistake is found.mistake:
            found = longer
        ours, theirs = one.witness, other.witness
        if self._is_borne_out(one, other):
            is_factor = found.mistake is Mistake.FACTOR
            return self._of_other(one, other, found) if is_factor else Passed.UNDECIDED
        if found.mistake is not Mistake.FACTOR:
            what, cure = _TWISTS[found.mistake]
            message = f"{ours.called} {what.format(other=theirs.called)}; {cure}"
            return Diagnosis("twist", message, (ours.source,))
        odds = _DECISIVE if self._is_borne_out(other, one) else self._odds_against(one, found)
        if odds > _AHEAD:
            return _of_factor(ours, found.factor, theirs)
        if odds < -_DECISIVE:
            return self._of_other(one, other, found)
        message = (
            f"the motion by {ours.called} is {_differing(found.factor)} that by {theirs.called},"
            " and nothing shows which is right; speed up and slow down, so that the IMU can tell"
        )
        return Diagnosis("sources_disagree", message, (ours.source, theirs.source))

    def _of_other(self, one: Path, other: Path, found: Signature) -> Finding:
        """On a steady curve, a sensor that is off to one side also goes faster or slower."""
        lever = lever_of(one, other, found.since_ns)
        if lever is not None and abs(lever) < 2.0 * _ANY_LEVER:
            return Passed.UNDECIDED
        return _of_factor(other.witness, 1.0 / found.factor, one.witness)

    def _beside_a_twist(self, path: Path) -> Finding:
        """Look for a lever arm, which dead reckoning shows far better than the IMU does.

        The twist's own frame may be ahead of the axle instead. The accelerometer must deny that.
        """
        since_ns, gravity = self._history.newest_ns - _WHOLE_NS, (0.0, 0.0, -self._config.gravity)
        for one in self.paths.values():
            lever = lever_of(one, path, since_ns) if one.witness.kind is Kind.TWIST else None
            if lever is None or not _GROSS_LEVER < abs(lever) < 2.0 * _ANY_LEVER:
                continue
            on_imu = rot.rotate(one.mount.q_xyzw, (lever.real, lever.imag, 0.0))
            fit = inertial_fit(one.since(since_ns), gravity, _ANY_LEVER)
            odds = fit and fit.against_lever(rot.scaled(on_imu, -1.0)) - fit.against_lever(rot.ZERO)
            if odds is not None and odds > (0.0 if abs(lever.imag) > _GROSS_LEVER else _AHEAD):
                return self._of_lever(path, on_imu)
        return Passed.UNDECIDED

    def _is_borne_out(self, path: Path, against: Path) -> bool:
        """Tell whether a third source agrees with one side, and none with the other."""

        def allies(side: Path) -> int:
            name, pair = side.witness.model, {path.witness.model, against.witness.model}
            return sum(
                check.latest is Passed.YES
                for key, check in self._pairs.items()
                if name in key and set(key) != pair
            )

        return allies(path) > 0 == allies(against)

    def _odds_against(self, path: Path, found: Signature) -> float:
        """Return twice the log-odds, by the accelerometer, that the factor is this path's."""
        gravity = (0.0, 0.0, -self._config.gravity)
        fit = inertial_fit(path.since(found.since_ns), gravity, _USUAL_LEVER)
        if fit is None:
            return 0.0
        odds = fit.against_factor(1.0) - fit.against_factor(found.factor)
        return odds if odds > 0.0 or fit.shows_factor else 0.0

    def _against_the_imu(self, path: Path) -> Finding:
        """The recent window tells when a fault begins or ends, and the whole path its size."""
        if type(found := self._beside_a_twist(path)) is Diagnosis:
            return found
        recent = self._in_window(path, _WINDOWS_NS[0])
        if recent is Passed.YES and self._alone[path.witness.model].finding is not Passed.UNDECIDED:
            return recent
        whole = self._in_window(path, _WHOLE_NS)
        return whole if type(whole) is Diagnosis or recent is Passed.UNDECIDED else recent

    def _in_window(self, path: Path, window_ns: int) -> Finding:
        witness, since_ns = path.witness, self._history.newest_ns - window_ns
        fit = inertial_fit(path.since(since_ns), self._gravity, _ANY_LEVER)
        if fit is None or not self._config.gravity:
            return Passed.UNDECIDED
        size, turn = cmath.polar(fit.factor)
        is_scaled, is_moved = not 1.0 / GROSS < size < GROSS, math.hypot(*fit.lever) > _GROSS_LEVER
        if witness.shows_heading and abs(turn) > GROSS_TURN:
            return Passed.UNDECIDED
        if is_scaled:
            if fit.shows_factor and fit.against_factor(cmath.rect(1.0, turn)) > _DECISIVE:
                return _of_factor(witness, size, Witness("", "", "the IMU"))
        elif is_moved:
            if fit.shows_lever and fit.against_lever(rot.ZERO) > _DECISIVE:
                return self._of_lever(path, fit.lever)
        elif fit.shows_factor:
            return Passed.YES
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
        if (angle := math.hypot(*turned)) < _GROSS_KNOCK or distance < _DECISIVE:
            return Passed.UNDECIDED
        found = self._history.base_T_imu @ corrected_mount(mount, state.value(block).tolist())
        message = (
            f"{called(nominal.frame, nominal.source)} has turned by {math.degrees(angle):.1f}"
            " degrees on its mount, as after a knock; fasten it, and publish in place of its old"
            f" transform: {self._transform(found, witness)}"
        )
        return Diagnosis("extrinsics", message, (witness.source,))

    def _of_map(self, path: Path) -> Finding:
        """A source that was seen to jump is at fault by itself, and is no map of its own."""
        latest = self._history.latest
        fused = [p for p in self._on_map() if p is not path and p.kept[-1].is_fused]
        if fused and path.kept[-1].is_fused:
            self._maps.clear()
        record = latest and latest.sources.get(path.witness.model)
        found = record.status.standing.contradiction if record else None
        if not fused or (found and found.is_refuted) or (offset := map_offset(path)) is None:
            return Passed.UNDECIDED
        moved, kept, map_T_own = path.witness, fused[0].witness, offset.map_T_own
        if moved.is_camera:
            moved, kept, map_T_own = kept, moved, map_T_own.inverse()
        map_frame = self._config.map_frame
        frame = f"{moved.source}_{map_frame}"
        message = (
            f"{moved.called} and {kept.called} are in maps that put the robot {offset.metres:.2f} m"
            f" and {offset.degrees:.1f} degrees apart, and nothing shows which is right; to tie"
            f" them, give the first's messages the frame_id {frame}, and publish:"
            f" {static_transform(map_T_own, map_frame, frame)}"
        )
        sources = tuple(dict.fromkeys((moved.source, kept.source)))
        return Diagnosis("sources_disagree", message, sources)


def _differing(factor: complex) -> str:
    size, turn = cmath.polar(factor)
    if abs(turn) <= GROSS_TURN:
        return f"{size:.3g} times"
    return f"turned by {math.degrees(turn):.0f} degrees against"


def _of_factor(faulty: Witness, factor: complex, by: Witness) -> Diagnosis:
    """`factor` is its motion over the true one."""
    size, turn = cmath.polar(factor)
    is_twist = faulty.kind is Kind.TWIST
    what = f"the motion by {faulty.called} is {_differing(factor)} that by {by.called}"
    if abs(turn) > GROSS_TURN:
        cure = "check the sign of its speed, and its frame's orientation in TF"
        cure = cure if is_twist else "check its frame's orientation in TF, and its axes"
        return Diagnosis("twist" if is_twist else "extrinsics", f"{what}; {cure}", (faulty.source,))
    cure = "check the size of its landmarks" if faulty.is_camera else "check its units"
    if faulty.scale_parameter:
        scale = usual_factor(size if is_twist else 1.0 / size, 0.03) * faulty.scale
        cure += f", or set {faulty.scale_parameter} to {scale:.4g}"
    return Diagnosis("twist" if is_twist else "pose_scale", f"{what}; {cure}", (faulty.source,))
