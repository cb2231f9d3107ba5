"""Recognising an IMU in the wrong units or the wrong way up, from ten readings a second."""

import math

from ..config import Config
from ..ekf.prediction import Reading
from ..geometry import rotation as rot
from ..geometry.rotation import Quat, Vec3
from ..health import Health

_WINDOW = 10
_FASTEST_TURN = 20.0
"""Radians a second. No vehicle keeps this up, and a slow turn in degrees a second exceeds it."""


class ImuCheck:
    """A fault must show in two windows running, so that a manoeuvre or a fall is not one."""

    def __init__(self, health: Health) -> None:
        self._health = health
        self._readings: list[Reading] = []
        self._last_fault, self._too_fast = "", False
        self._last_fit: tuple[int, Quat] | None = None
        self._turns: list[tuple[float, float, float]] = []

    def see_reading(self, reading: Reading, config: Config) -> None:
        self._readings.append(reading)
        if len(self._readings) < _WINDOW:
            return
        readings, self._readings = self._readings, []
        if min(math.hypot(*reading[:3]) for reading in readings) > _FASTEST_TURN:
            self._warn_degrees(f"reads over {_FASTEST_TURN:g} rad/s for a second")
        size = sorted(math.hypot(*reading[3:]) for reading in readings)[_WINDOW // 2]
        steady = math.hypot(*(sum(reading[i] for reading in readings) for i in (3, 4, 5))) / _WINDOW
        gravity, cause, cure = config.gravity, "", ""
        if size < 0.4 * gravity and 0.85 < size < 1.2 and steady > 0.8 * size:
            cause, cure = "accel_units", "it seems to be in g: set imu.accel_scale to 9.80665"
        elif size < 0.4 * gravity:
            cause = "gravity_removed"
            cure = "gravity seems to be removed: publish the raw acceleration (REP-145)"
        elif size > 3.0 * gravity > 0.0:
            cause = "accel_units"
            cure = f"check its units, and multiply imu.accel_scale by about {gravity / size:.3g}"
        if cause and cause == self._last_fault:
            message = f"the accelerometer reads {size:.3g} where gravity is {gravity:g}; {cure}"
            self._health.warn(cause, message)
        self._last_fault = cause

    def see_fit(self, stamp_ns: int, q_xyzw: Quat, reading: Reading, up: Vec3) -> None:
        """Compare the IMU with the attitudes that frames give by themselves."""
        dt = (stamp_ns - self._last_fit[0]) * 1e-9 if self._last_fit else math.inf
        if 0.0 <= dt < 0.095:
            return
        if self._last_fit is not None and 0.0 < dt < 0.5:
            seen = rot.angle_between(self._last_fit[1], q_xyzw) / dt
            force = rot.rotate(q_xyzw, reading[3:])
            tilt = rot.angle_of(force, up) if math.hypot(*force) > 4.0 else 0.0
            self._turns.append((math.hypot(*reading[:3]), seen, tilt))
        self._last_fit = stamp_ns, q_xyzw
        if len(self._turns) < _WINDOW:
            return
        gyro, seen, tilt = (
            sorted(column)[_WINDOW // 2] for column in zip(*self._turns, strict=True)
        )
        self._turns = []
        too_fast, was_too_fast = gyro > 1.0 and gyro > 15.0 * seen, self._too_fast
        self._too_fast = too_fast
        if too_fast and was_too_fast:
            self._warn_degrees(f"reads {gyro:.3g} rad/s while the landmarks turn at {seen:.2g}")
        if tilt > math.radians(70.0):
            self._health.warn(
                "gravity_direction",
                f"the accelerometer points {math.degrees(tilt):.0f} degrees from the map's"
                " vertical; check the TF of the IMU and of the feature sensor, and set map_axes to"
                " enu if z is up in the map, or to ned if it is down",
            )

    def _warn_degrees(self, symptom: str) -> None:
        message = f"the gyro {symptom}; if it is in deg/s, set imu.gyro_scale to 0.0174533"
        self._health.warn("gyro_units", message)
