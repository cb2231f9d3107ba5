"""Joining a gyro and an accelerometer that come in messages of their own."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from ..core.geometry import rotation as rot
from ..core.geometry.rotation import Vec3
from ..core.health import Health
from ..core.types import ImuSample
from .frames import Frames

_PATIENCE_NS = 500_000_000
_MOST_HELD = 2000


@dataclass(frozen=True, slots=True)
class PartialSample:
    """An IMU message with None for what it does not measure."""

    stamp_ns: int
    gyro: Vec3 | None
    accel: Vec3 | None


_Reading = tuple[int, Vec3, str]


class ImuHalves:
    """The gyro sets the stamps and the frame. The acceleration is interpolated to them."""

    def __init__(self, frames: Frames, health: Health) -> None:
        self._frames, self._health = frames, health
        self._gyros: deque[_Reading] = deque()
        self._accels: deque[_Reading] = deque(maxlen=_MOST_HELD)
        self._lone_accels = 0

    def add(self, part: PartialSample, frame: str) -> list[tuple[ImuSample, str]]:
        """Return the samples that this part completes, each with its frame."""
        if part.gyro is not None:
            self._gyros.append((part.stamp_ns, part.gyro, frame))
            self._lone_accels = 0
        elif part.accel is None:
            self._say_lack("an angular velocity or an acceleration")
        elif self._accels and 0 <= self._accels[-1][0] - part.stamp_ns < _PATIENCE_NS:
            self._health.drop("imu_out_of_order", "dropped an acceleration with a late stamp")
        else:
            if self._accels and part.stamp_ns < self._accels[-1][0]:
                self._accels.clear()
            self._accels.append((part.stamp_ns, part.accel, frame))
            self._lone_accels += 1
            if self._lone_accels > 100:
                self._say_lack("an angular velocity")
        return list(self._joined())

    def _joined(self) -> Iterator[tuple[ImuSample, str]]:
        gyros, accels = self._gyros, self._accels
        while gyros:
            stamp_ns, gyro, frame = gyros[0]
            while len(accels) > 1 and accels[1][0] <= stamp_ns:
                accels.popleft()
            if accels and 0 < accels[0][0] - stamp_ns < _PATIENCE_NS:
                gyros.popleft()  # The gyro started first.
            elif (accel := self._accel_at(stamp_ns)) and (
                found := self._frames.lookup(frame, accels[0][2], stamp_ns)
            ):
                gyros.popleft()
                yield ImuSample(stamp_ns, gyro, rot.rotate(found[0].q_xyzw, accel)), frame
            elif abs(gyros[-1][0] - stamp_ns) < _PATIENCE_NS and len(gyros) < _MOST_HELD:
                return
            elif gyros.popleft() and accel:
                self._health.drop(
                    "no_imu_transform",
                    f"no transform from the gyro's frame {frame!r} to the accelerometer's,"
                    f" {accels[0][2]!r}; publish it on /tf_static",
                )
            else:
                self._say_lack("an acceleration")

    def _accel_at(self, stamp_ns: int) -> Vec3 | None:
        if self._accels and self._accels[0][0] == stamp_ns:
            return self._accels[0][1]
        if len(self._accels) < 2:
            return None
        (before_ns, before, _), (after_ns, after, _) = self._accels[0], self._accels[1]
        if not before_ns < stamp_ns < after_ns < before_ns + _PATIENCE_NS:
            return None
        fraction = (stamp_ns - before_ns) / (after_ns - before_ns)
        return rot.add(before, rot.subtract(after, before), fraction)

    def _say_lack(self, what: str) -> None:
        self._health.drop(
            "imu_incomplete",
            f"IMU messages come without {what} (-1 in a covariance means not measured); if the IMU"
            " has two topics, give the gyro's as the IMU's and the other as accel_topic, or"
            " --accel-topic",
        )
