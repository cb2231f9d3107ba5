"""Named sources: their messages, and flights through the estimator with them."""

from dataclasses import replace

import numpy as np

from scenes.named import replay_named
from scenes.own_sensors import ANCHORS
from se23_estimator import Config, Estimator, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.evaluation.errors import compare
from se23_estimator.evaluation.recording import integrity

from .flights import Result
from .manual import blocks


def of_the_manual(language):
    return blocks("own-sensor.md", language)[0]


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


def as_messages(topic, kind, messages):
    """Return entries for a bag from the scenes' messages. Fields that they lack are zero."""

    def builder(each):
        return lambda make: _built(make.store, kind.replace("/", "/msg/"), each)

    return [(getattr(e, "topic", topic), e.stamp_ns, builder(e)) for e in messages]


def _built(store, kind, given):
    values = []
    for name, (node, detail) in store.fielddefs[kind][1]:
        value = getattr(given, name, None)
        if node.name == "NAME":
            value = _built(store, detail, value)
        elif value is None:
            value = np.zeros(detail[1]) if node.name == "ARRAY" else 0
        values.append(value)
    return store.types[kind](*values)


def fill(message, given):
    """Copy a scene's message into one of rclpy."""
    for name in message.get_fields_and_field_types().keys() & vars(given).keys():
        value = getattr(given, name)
        if hasattr(value, "__dict__"):
            fill(getattr(message, name), value)
        else:
            setattr(message, name, value)


def placed(flight, yaw, position=(0.0, 0.0, 0.0)):
    return replace(flight, truth=flight.truth.seen_from(Pose(rot.exp((0, 0, yaw)), position)))


def rms(result, axes=slice(2), after_s=0.0):
    errors = result.comparison.position[result.comparison.seconds >= after_s, axes]
    return np.sqrt((errors**2).sum(axis=1).mean())


def yaw_errors(result, start_s=0.0, end_s=np.inf):
    seconds = result.comparison.seconds
    return np.degrees(
        np.abs(result.comparison.attitude[(start_s <= seconds) & (seconds < end_s), 2])
    )


def anchors_file(folder):
    rows = (f"{key},{x},{y},{z}\n" for key, (x, y, z) in enumerate(ANCHORS))
    (folder / "anchors.csv").write_text("id,x,y,z\n" + "".join(rows))
    return str(folder / "anchors.csv")
