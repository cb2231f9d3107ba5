"""The heading against true north: from an orientation, or from a magnetometer."""

import cmath
import math
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, ClassVar

import numpy as np

from ..core.channels.calibration import Learnt
from ..core.channels.dropped import Dropped
from ..core.channels.proposal import Proposal, Recorded, RecordedRig
from ..core.channels.sensor import SensorState, Unknown
from ..core.channels.simple_driver import SimpleDriver
from ..core.channels.simple_model import SimpleModel
from ..core.config import Config
from ..core.ekf.blocks import GYRO_BIAS
from ..core.ekf.gate import chi2
from ..core.fusion.history import History, Outcome
from ..core.geometry import rotation as rot
from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array, Quat, Vec3
from ..core.headers import frame_of, stamp_of
from ..core.integrity.course import turn_from_course
from ..core.integrity.finding import Check, Finding, Passed
from ..core.parameters import live, parameter
from ..core.types import NEVER, Calibration, Diagnosis
from ..core.wording import called
from ..messages.common import xyz, xyzw

_SPACING_NS = 90_000_000
_NOT_MEASURED, _UNDECLARED_STDDEV, _LEAST_FIELD_STDDEV = 1.0, 0.05, 0.035
"""rad², and radians. The last is for soft iron, and for the local field's own errors."""

_FIELD_NOISE, _FIELD_WALK, _SOFT_IRON, _KNOWN_IRON = 0.01, 0.001, 0.012, 0.03
"""Shares of the field: in a reading, in √s, in √rad of turn, and of a declared hard iron."""

_LONGEST_DISTURBANCE_NS, _DRIFTING_S = 20_000_000_000, 10.0


@dataclass(frozen=True)
class HeadingSettings:
    declination: float = live(0.0, "How far its north is east of true north, rad.", -6.3, 6.3)
    stddev: float = live(0.002, "A floor under the declared error, rad.", 1e-5, 1.0)
    hard_iron: Vec3 = parameter(rot.ZERO, "A magnetometer's offset, in its own unit.")
    hard_iron_stddev: float = parameter(
        0.3, "Of that where it is not given, as a share of the field.", 0.0, 10.0
    )


class _HeadingModel(SimpleModel):
    lasts_s, is_joint = 60.0, True


class Heading(SimpleDriver):
    """Its three numbers are the turn, about the map's axes, from the estimate to the sample."""

    message_type = (
        "sensor_msgs/msg/Imu",
        "geometry_msgs/msg/QuaternionStamped",
        "sensor_msgs/msg/MagneticField",
    )
    provides, calibrates, samples = ("heading",), ("clock",), "headings"
    unknowns: ClassVar[Mapping[str, Unknown]] = {"offset": Unknown(stddev=0.03)}
    """By which its heading is too large, as by its mount or an old declination."""
    model_class, settings_class, is_geodetic = _HeadingModel, HeadingSettings, True
    rejection_cure = "check its frame in TF, its declination, and that its zero is east (REP 103)"
    noise_cure = "keep it away from motors and steel, or raise its stddev"

    @classmethod
    def propose(cls, topic: Recorded, rig: RecordedRig) -> Proposal | None:
        first = topic.messages[0]
        is_field = hasattr(first, "magnetic_field")
        given = [] if is_field else [each for each in topic.messages if _orientation_in(each)]
        if not (given or is_field):
            return None
        if rig.has_own_map and rig.fixes is None:
            return Proposal("north is not known in the poses' map", is_fused=False)
        if is_field:
            return Proposal("a magnetometer. Set its declination")
        mount = rig.mount(frame_of(first))
        turn = (
            None if rig.fixes is None or mount is None else _turn_to_course(given, mount, rig.fixes)
        )
        if turn is None:
            return Proposal("an orientation, which is taken to be against east and north")
        if abs(turn) < 0.8:
            return Proposal("its heading does not follow the fixes' course", is_fused=False)
        if abs(angle := cmath.phase(turn)) < 3.0 * _UNDECLARED_STDDEV:
            return Proposal("an orientation that follows the fixes' course")
        why = f"an orientation that is {math.degrees(angle):.0f} degrees from the fixes' course"
        return Proposal(why, settings={"declination": round(-angle, 3)})

    def clear(self) -> None:
        super().clear()
        self._taken_ns, self._check = NEVER, Check()
        self._field: _FieldFilter | None = None
        self._attitudes: deque[tuple[int, Quat]] = deque(maxlen=500)
        """The IMU's, by its samples."""

    def read(self, message: Any) -> tuple[Any, Any] | None:
        if abs(stamp_of(message) - self._taken_ns) < _SPACING_NS or not self.host.history.steps:
            return None
        self._taken_ns, settings = stamp_of(message), self.channel.settings
        self._north = rot.multiply(
            self.host.earth.datum_q_enu(), rot.exp((0.0, 0.0, -settings.declination))
        )
        self._q_xyzw: Quat | None = None
        if hasattr(message, "magnetic_field"):
            return self._of_field(message)
        if (found := _orientation_in(message)) is None:
            text = "dropped a message with no orientation; have its driver fill that in"
            raise Dropped(self.causes.invalid, text)
        self._q_xyzw = rot.multiply(self._north, found[0])
        self._value = np.array(rot.log(self._q_xyzw))
        self.lasting = np.maximum(found[1], settings.stddev**2)
        return self._value, self.lasting

    def predict(self, at: SensorState) -> Array:
        offset = rot.exp((0.0, 0.0, at.unknowns["offset"].item()))
        return np.asarray(
            self._value - self._turn_from(rot.multiply(offset, rot.from_matrix(at.rotation)))
        )

    def jacobian(self, at: SensorState) -> Mapping[str, Any]:
        """Return the residual's derivatives by the rotation and the offset.

        A tilt turns the field's vertical part into the horizontal.
        """
        by_turn = np.eye(3)
        if self._q_xyzw is None:
            x, y, z = at.rotation.dot(self._value).tolist()
            by_turn[2, :2] = np.multiply((x, y), -z / (x * x + y * y + 1e-2))
        return {"rotation": by_turn, "offset": by_turn[:, 2]}

    def digest(self, outcome: Outcome) -> None:
        super().digest(outcome)
        reading, after = outcome.event.sample, outcome.after
        if after is not None and reading.lasting[2] < (3.0 * _UNDECLARED_STDDEV) ** 2:
            own, mount = after.state.navigation.q_xyzw, reading.nominal.imu_T_sensor.q_xyzw
            yaw = (
                reading.sensor._turn_from(rot.multiply(own, mount))[2]
                - self.channel.settings.offset
            )
            self._attitudes.append((reading.stamp_ns, rot.multiply(rot.exp((0.0, 0.0, yaw)), own)))

    def sensor_checks(self, config: Config) -> Iterator[Finding]:
        if self._attitudes:
            yield self._check.run(self._against_the_course, self.host.health.elapsed_ns)

    def calibration(self, found: Calibration, learnt: Learnt) -> Calibration:
        found, field = super().calibration(found, learnt), self._field
        if field is not None and (hard_iron := field.hard_iron()) is not None:
            found.parameters[f"{self.channel.group}.hard_iron"] = hard_iron
        return found

    def findings(self, found: Calibration) -> dict[str, tuple[str, str]]:
        own, channel = found.sources.get(self.channel.name), self.channel
        if own is None or not (offset := own.unknowns["offset"]).differs:
            return {}
        declination = channel.settings.declination + offset.value[0] - offset.declared[0]
        return {
            "heading_offset": (
                f"the heading of {called('', channel.name)} is"
                f" {math.degrees(offset.value[0]):.1f} degrees too large, which is allowed for",
                f"set {channel.group}.declination to {declination:.3f}, or use calibration.yaml",
            )
        }

    def _turn_from(self, q_xyzw: Quat) -> Vec3:
        if self._q_xyzw is None:
            x, y, _ = rot.rotate(
                rot.conjugate(self._north), rot.rotate(q_xyzw, self._value.tolist())
            )
            return 0.0, 0.0, math.atan2(x, y)
        turn = rot.multiply(self._q_xyzw, rot.conjugate(q_xyzw))
        yaw = rot.yaw_of(turn)
        return *rot.log(rot.multiply(rot.exp((0.0, 0.0, -yaw)), turn))[:2], yaw

    def _of_field(self, message: Any) -> tuple[Any, Any] | None:
        channel, history, reading = (
            self.channel,
            self.host.history,
            np.array(xyz(message.magnetic_field)),
        )
        if not 0.0 < np.linalg.norm(reading) < math.inf:
            return None
        mount = channel.on_imu(channel.place(channel.source.frame or frame_of(message)))
        stamp_ns, back = channel.imu_time(stamp_of(message)), rot.conjugate(mount.q_xyzw)
        if self._field is None or stamp_ns - self._field.agreed_ns > _LONGEST_DISTURBANCE_NS:
            self._field = _FieldFilter(reading, stamp_ns, channel.settings)
        self._field.turn(history, stamp_ns, back)
        is_sound = self._field.update(reading, message.magnetic_field_covariance[0], stamp_ns)
        channel.warn_if_lasting(
            "field_disturbed",
            "the magnetic field changes as no turn explains, and is not fused; keep the"
            " magnetometer away from motors and steel",
            not is_sound,
        )
        if not is_sound:
            self.host.health.drops["field_disturbed"] += 1
            return None
        up = history.steps[-1].reading[3:]
        if history.latest is not None:
            up = rot.rotate(rot.conjugate(history.latest.state.navigation.q_xyzw), (0.0, 0.0, 1.0))
        self._value, white, lasting = self._field.direction(reading, rot.rotate(back, up))
        least = max(channel.settings.stddev, _LEAST_FIELD_STDDEV) ** 2
        self.lasting = np.array([math.nan, math.nan, lasting + least])
        return self._value, np.array([math.nan, math.nan, white + least])

    def _against_the_course(self) -> Finding:
        host, name = self.host, self.channel.name
        turn = turn_from_course(self._attitudes, host.diagnoser.cross_check.paths, host.config)
        if isinstance(turn, Passed):
            return turn
        declination = math.remainder(self.channel.settings.declination + turn, math.tau)
        message = (
            f"the heading of {called('', name)} is {math.degrees(turn):.0f} degrees from that by"
            " the positions' course; check its frame in TF, or set"
            f" {self.channel.group}.declination to {declination:.3f}"
        )
        return Diagnosis("extrinsics", message, (name,))


class _FieldFilter:
    """A linear Kalman filter of the Earth's field b and the hard iron h, in the sensor's axes.

    A reading is b + h. Only b turns with the gyro, so this needs no heading and cannot diverge.
    """

    def __init__(self, reading: Array, stamp_ns: int, settings: HeadingSettings) -> None:
        given = np.array(settings.hard_iron)
        self._size = float(np.linalg.norm(reading - given))
        share = min(settings.hard_iron_stddev, _KNOWN_IRON if given.any() else math.inf)
        self._first = self._size * share
        self._mean = np.concatenate([reading - given, given])
        self._covariance = np.kron([[1.0, -1.0], [-1.0, 1.0]], self._first**2 * np.eye(3))
        self._covariance[:3, :3] += (_FIELD_NOISE * self._size) ** 2 * np.eye(3)
        self._stamp_ns = self.agreed_ns = stamp_ns

    def turn(self, history: History, stamp_ns: int, sensor_q_imu: Quat) -> None:
        """Propagate the field in the sensor's axes by the gyro's turn.

        A rate that the gyro's bias explains counts as noise, or it would pass b off as h.
        """
        latest, seconds = history.latest, max(stamp_ns - self._stamp_ns, 0) * 1e-9
        bias, stddev = history.config.initial.gyro_bias, history.config.initial.gyro_bias_stddev
        if latest is not None:
            bias = latest.state.gyro_bias
            stddev = math.sqrt(abs(latest.state.covariance.variances(GYRO_BIAS).max()))
        since = takewhile(lambda step: step.stamp_ns >= self._stamp_ns, reversed(history.steps))
        steps = [step for step in since if step.stamp_ns <= stamp_ns]
        rates = [step.reading[:3] for step in steps or [history.steps[-1]]]
        rate = np.array(rot.rotate(sensor_q_imu, np.mean(rates, axis=0) - bias))
        speed = float(np.linalg.norm(rate))
        unseen = stddev if speed > 3.0 * stddev else speed
        transition, field = np.eye(6), rot.skew(self._mean[:3])
        if speed > 3.0 * stddev:
            transition[:3, :3] = rot.to_matrix(rot.exp((-seconds * rate).tolist()))
        noise = unseen**2 * _DRIFTING_S * field.dot(field.T)
        if self.agreed_ns == self._stamp_ns:  # Or a disturbance would in time pass for the field.
            noise += self._size**2 * (_FIELD_WALK**2 + _SOFT_IRON**2 * speed) * np.eye(3)
        self._mean, self._stamp_ns = transition.dot(self._mean), stamp_ns
        self._covariance = transition.dot(self._covariance).dot(transition.T)
        self._covariance[:3, :3] += seconds * noise

    def update(self, reading: Array, variance: float, stamp_ns: int) -> bool:
        """Return False for a disturbed field."""
        self._variance = max((_FIELD_NOISE * self._size) ** 2, np.nan_to_num(variance))
        HP = self._covariance[:3] + self._covariance[3:]
        inverse = np.linalg.inv(HP[:, :3] + HP[:, 3:] + self._variance * np.eye(3))
        residual = reading - self._mean[:3] - self._mean[3:]
        if residual.dot(inverse).dot(residual) > chi2(3):
            return False
        gain, self.agreed_ns = HP.T.dot(inverse), stamp_ns
        covariance = self._covariance - gain.dot(HP)
        self._mean = self._mean + gain.dot(residual)
        self._covariance = 0.5 * (covariance + covariance.T)
        return True

    def direction(self, reading: Array, up: Vec3) -> tuple[Array, float, float]:
        """Return the field's unit vector, and its heading's variances by the noise and by h."""
        field = reading - self._mean[3:]
        east = np.cross(field, up) / math.hypot(*up)
        by_field = east / (east.dot(east) + 1e-30)
        lasting = by_field.dot(self._covariance[3:, 3:]).dot(by_field)
        white = self._variance * by_field.dot(by_field)
        return field / np.linalg.norm(field), min(white, math.pi), min(lasting, math.pi)

    def hard_iron(self) -> tuple[float, ...] | None:
        """Return it, once turns have shown it across the axis of those turns at least."""
        _, second, _ = np.sqrt(np.abs(np.linalg.eigvalsh(self._covariance[3:, 3:])))
        is_found = second < _KNOWN_IRON * self._size < self._first
        return tuple(float(f"{each:.5g}") for each in self._mean[3:]) if is_found else None


def _orientation_in(message: Any) -> tuple[Quat, Array] | None:
    """Return it, with the variances of roll, pitch and yaw. Those not measured are NaN."""
    q_xyzw = xyzw(getattr(message, "orientation", None) or message.quaternion)
    declared = np.array(getattr(message, "orientation_covariance", np.zeros(9))[::4], float)
    is_blank = q_xyzw == rot.NO_ROTATION and not declared.any() and hasattr(message, "orientation")
    if declared[0] == -1.0 or is_blank or not abs(math.hypot(*q_xyzw) - 1.0) < 0.05:
        return None
    declared[2] = declared[2] or _UNDECLARED_STDDEV**2
    variances = np.where((declared > 0.0) & (declared < _NOT_MEASURED), declared, math.nan)
    variances[:2] = variances[:2].max()
    return None if math.isnan(variances[2]) else (rot.normalised(q_xyzw), variances)


def _turn_to_course(messages: list[Any], mount: Pose, fixes: Array) -> complex | None:
    """Return the mean of exp(i (course - heading)) over the way, if the vehicle has gone far."""
    times, yaws = [stamp_of(each) * 1e-9 for each in messages], []
    for each in messages:
        found = _orientation_in(each)
        assert found is not None
        yaws.append(rot.yaw_of(rot.multiply(found[0], rot.conjugate(mount.q_xyzw))))
    ticks = np.arange(times[0], times[-1], 2.0)
    steps = np.diff(np.interp(ticks, fixes[:, 0], fixes[:, 1] + 1j * fixes[:, 2]))
    turned = steps * np.interp(ticks[1:] - 1.0, times, np.exp(-1j * np.array(yaws)))
    turned = turned[np.abs(steps) > 0.6]
    return complex(turned.sum() / np.abs(turned).sum()) if np.abs(turned).sum() > 20.0 else None
