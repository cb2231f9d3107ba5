"""Named sources: their messages, and flights through the estimator with them."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from se23_estimator import Config, Estimator, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.made_features import truth_at_frames
from se23_estimator.evaluation.errors import compare
from se23_estimator.evaluation.recording import Recorder, integrity
from se23_estimator.evaluation.replay import arrivals, feed

from .flights import Result
from .uwb import ANCHORS

PAGE = Path(__file__).parents[2] / "docs/own-sensor.md"
ANTENNA = Pose(position=(0.2, -0.1, 0.3))


def of_the_manual(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE.read_text(), re.S)[0]


def entries(**types):
    """Return the parameters of these sources, each on the topic of its name."""
    return {
        f"sources.{name}.{key}": value
        for name, kind in types.items()
        for key, value in (("type", kind), ("topic", f"/{name}"))
    }


def words(settings):
    return [word for name, value in settings.items() for word in ("-p", f"{name}:={value}")]


def stamped(stamp_ns, frame="", **fields):
    stamp = SimpleNamespace(sec=stamp_ns // 10**9, nanosec=stamp_ns % 10**9)
    header = SimpleNamespace(stamp=stamp, frame_id=frame)
    return SimpleNamespace(stamp_ns=stamp_ns, header=header, **fields)


def ranges(flight, mount=ANTENNA, bad=1.2, stddev=0.05, seed=0):
    """Ten times a second. Anchor 3 reads `bad` metres long."""
    truth = truth_at_frames(flight, 10.0).carrying(mount)
    values = np.linalg.norm(truth.positions[:, None] - ANCHORS, axis=2) + bad * np.eye(8)[3]
    values += np.random.default_rng([seed, 80]).normal(0.0, stddev, values.shape)
    rows = zip(truth.stamps_ns.tolist(), values, strict=True)
    return [stamped(stamp_ns, "antenna", position=each) for stamp_ns, each in rows]


def pressures(flight, mount=ANTENNA, offset=0.15):
    truth = truth_at_frames(flight, 20.0).carrying(mount)
    depths = offset - truth.positions[:, 2] + np.random.default_rng(81).normal(0, 0.02, len(truth))
    rows = zip(truth.stamps_ns.tolist(), (101325.0 + 9810.0 * depths).tolist(), strict=True)
    return [stamped(stamp_ns, "antenna", fluid_pressure=each) for stamp_ns, each in rows]


def mounted(name, pose=ANTENNA):
    return {
        f"sources.{name}.mount_position": pose.position,
        f"sources.{name}.mount_orientation_xyzw": pose.q_xyzw,
    }


def fly_with(flight, frames, streams, settings, late_s=0.0, align=False, each=None, **more):
    """`streams` holds each source's messages. `each` is called with the estimator and a stamp."""
    estimator = Estimator(Config().updated(settings), more.get("landmarks"), flight.base_T_imu)
    if remembered := more.get("remembered"):
        estimator.resume(remembered)
    recorder = Recorder(estimator)
    events = [(event.stamp_ns, 1, "", event) for event in arrivals(flight, frames)]
    for name, messages in streams.items():
        events += [(m.stamp_ns + round(1e9 * late_s), 0, name, m) for m in messages]
    for stamp_ns, _, name, event in sorted(events, key=lambda entry: entry[:2]):
        if each is not None:
            each(estimator, stamp_ns)
        estimator.add(name, event) if name else feed(estimator, [event])
    recording = recorder.finish()
    started = len(recording.stamps_ns) > 0
    comparison = compare(recording.trajectory, flight.truth, align) if started else None
    return Result(estimator, recording, comparison)


def outside(result):
    return integrity(result.recording, result.comparison)[0]


def local_errors(local, truth):
    """Return the largest drift from where it began, and the largest error of one step."""
    covered, truth = truth.at(local.stamps_ns)
    local = local.select(covered)
    *_, z, w = (truth.pose(0) @ local.pose(0).inverse()).q_xyzw
    errors = local.seen_from(Pose(rot.normalised((0.0, 0.0, z, w)))).positions - truth.positions
    errors -= errors[0]
    return tuple(np.linalg.norm(e, axis=1).max() for e in (errors, np.diff(errors, axis=0)))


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
