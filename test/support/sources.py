"""Named sources: their messages, and flights through the estimator with them."""

import re
from pathlib import Path

import numpy as np

from scenes.named import replay_named
from se23_estimator import Config, Estimator, Pose
from se23_estimator.evaluation.errors import compare
from se23_estimator.evaluation.recording import integrity

from .flights import Result

PAGE = Path(__file__).parents[2] / "docs/own-sensor.md"


def of_the_manual(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE.read_text(), re.S)[0]


def words(settings):
    return [word for name, value in settings.items() for word in ("-p", f"{name}:={value}")]


def fly_with(flight, frames, streams, settings, late_s=0.0, align=False, each=None, landmarks=None):
    estimator = Estimator(Config().updated(settings), landmarks, flight.base_T_imu)
    recording = replay_named(estimator, flight, frames, streams, late_s, each)
    started = len(recording.stamps_ns) > 0
    comparison = compare(recording.trajectory, flight.truth, align) if started else None
    return Result(estimator, recording, comparison)


def outside(result):
    return integrity(result.recording, result.comparison)[0]


def as_ranges(topic, messages):
    def builder(each):
        none = np.empty(0)
        fields = ["a"] * 8, each.position, none, none
        return lambda make: make.new("sensor_msgs/JointState", _header(make, each), *fields)

    return [(topic, each.stamp_ns, builder(each)) for each in messages]


def as_pressures(topic, messages):
    def builder(each):
        kind = "sensor_msgs/FluidPressure"
        return lambda make: make.new(kind, _header(make, each), each.fluid_pressure, 0.0)

    return [(topic, each.stamp_ns, builder(each)) for each in messages]


def as_odometry(topic, samples, frames=("odom", "base_link")):
    """Take poses or twists."""

    def builder(each):
        twist = (*each.linear, *each.angular) if hasattr(each, "linear") else None
        pose = Pose() if twist else each.map_T_sensor
        return lambda make: make.odometry(each.stamp_ns, frames, pose, twist)

    return [(topic, each.stamp_ns, builder(each)) for each in samples]


def _header(make, message):
    return make.header(message.stamp_ns, message.header.frame_id)
