"""Bags of every kind that users bring."""

import json
from pathlib import Path

import numpy as np
from rosbags.convert import convert
from rosbags.rosbag2 import Reader, StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from se23_estimator import FeatureFrame
from se23_estimator.datasets.bag_writer import new_bag
from se23_estimator.evaluation.replay import arrivals, samples_of
from se23_estimator.messages.cameras import info_topic_of


def write(path, flight, frames, imu="/imu", features="/features", mountings=None, extra=()):
    """`mountings` are the static transforms; by default the true ones of imu0 and camera."""
    if mountings is None:
        mountings = {"imu0": flight.base_T_imu, "camera": frames[0].base_T_sensor}
    with new_bag(path) as bag:
        make, start_ns = bag.messages, int(flight.stamps_ns[0])
        if mountings:
            bag.write("/tf_static", start_ns, make.transforms(start_ns, "base_link", mountings))
        for event in arrivals(flight, frames):
            if isinstance(event, FeatureFrame):
                bag.write(features, event.stamp_ns, make.cloud(event, "camera"))
            else:
                bag.write(
                    imu, event.stamp_ns, make.imu(event.stamp_ns, "imu0", event.gyro, event.accel)
                )
        for index, stamp_ns in enumerate(flight.truth.stamps_ns.tolist()):
            message = make.odometry(stamp_ns, ("map", "base_link"), flight.truth.pose(index), None)
            bag.write("/ground_truth", stamp_ns, message)
        for topic, stamp_ns, build in extra:
            bag.write(topic, stamp_ns, build(make))
    return path


def write_pictures(path, flight, streams, mountings):
    """`streams` holds for each topic its frame, its lens if that is published, and its pictures."""
    import cv2

    with new_bag(path) as bag:
        make, start_ns = bag.messages, int(flight.stamps_ns[0])
        entries = [
            (s.stamp_ns, "/imu", make.imu(s.stamp_ns, "imu0", s.gyro, s.accel))
            for s in samples_of(flight)
        ]
        for topic, (frame, lens, shots) in streams.items():
            for at_ns, pixels in shots:
                packed = make.header(at_ns, frame), "jpeg", cv2.imencode(".jpg", pixels)[1].ravel()
                entries.append((at_ns, topic, make.new("sensor_msgs/CompressedImage", *packed)))
                if lens is not None:
                    entries.append(
                        (at_ns, info_topic_of(topic), make.camera_info(at_ns, frame, lens))
                    )
        for index, at_ns in enumerate(flight.truth.stamps_ns.tolist()):
            pose = flight.truth.pose(index)
            entries.append(
                (at_ns, "/ground_truth", make.odometry(at_ns, ("map", "base_link"), pose, None))
            )
        if mountings:
            bag.write("/tf_static", start_ns, make.transforms(start_ns, "base_link", mountings))
        for at_ns, topic, message in sorted(entries, key=lambda each: each[0]):
            bag.write(topic, at_ns, message)
    return path


def read(path, topic):
    store = get_typestore(Stores.ROS2_JAZZY)
    with Reader(path) as reader:
        chosen = [each for each in reader.connections if each.topic == topic]
        entries = reader.messages(chosen) if chosen else ()
        return [store.deserialize_cdr(data, each.msgtype) for each, _, data in entries]


def as_mcap(source, target):
    store = get_typestore(Stores.ROS2_JAZZY)
    with (
        Reader(source) as reader,
        Writer(target, version=9, storage_plugin=StoragePlugin.MCAP) as out,
    ):
        made = {
            c.id: out.add_connection(c.topic, c.msgtype, typestore=store)
            for c in reader.connections
        }
        for connection, stamp_ns, data in reader.messages():
            out.write(made[connection.id], stamp_ns, data)
    return next(target.glob("*.mcap"))


def as_ros1(source, target):
    convert([source], target, "sqlite3", 8, None, "none", None, None, (), (), (), ())
    return target


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def states(folder):
    return np.genfromtxt(Path(folder) / "states.csv", delimiter=",", names=True, dtype=None)
