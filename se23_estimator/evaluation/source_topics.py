"""Which topic of a bag feeds which source, and what the sources tell of a bag that has no TF."""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from ..core.channels.channel import Channel
from ..core.errors import InputError
from ..core.geometry.pose import IDENTITY, Pose
from ..core.headers import frame_of
from ..core.types import ImuSample
from ..datasets.bag_reader import IMU, Bag
from ..datasets.bag_rig import BagTransforms
from ..estimator import Estimator
from ..messages import cdr

_MOST_READ = 200_000


def topic_for(channel: Channel, asked: str, bag: Bag) -> str:
    """Return the bag's spelling of a source's topic, or raise `InputError` if it cannot serve."""
    found = {each for each in bag.channels if each.topic.strip("/") == asked.strip("/")}
    under = (each for each in bag.channels if channel.reads(each.topic))
    if channel.driver.reads_subtopics and any(e.msgtype in channel.message_types for e in under):
        return f"/{asked.strip('/')}"
    if fitting := [each.topic for each in found if each.msgtype in channel.message_types]:
        return fitting[0]
    if not asked:
        problem = f"it needs a topic; set {channel.group}.topic"
    elif found:
        problem = channel.wrong_type(asked, ", ".join(each.msgtype for each in found))
    else:
        problem = f"{bag.path} has no {channel.driver.samples} on {asked}; it has {bag.listing()}"
    raise InputError(f"source {channel.name!r}: {problem}")


def place_without_tf(
    bag: Bag, transforms: BagTransforms, imu: str, topics: Mapping[str, str], estimator: Estimator
) -> None:
    """Place the IMU by a rolling sensor. In a bag with no TF at all, the rest are at the base."""
    place_imu(bag, transforms, imu, topics, estimator)
    if not transforms.is_empty:
        return
    base, imu_frame = estimator.config.base_frame, frame_of(bag.first(imu))
    is_outdoors = any(estimator.channels[name].driver.is_geodetic for name in topics)
    if is_outdoors and imu_frame and transforms.early(base, imu_frame) is None:
        transforms.link(base, imu_frame, IDENTITY)
        text = f"the bag has no TF, so the poses are those of {imu_frame!r}; record /tf_static"
        estimator.health.warn("imu_mount_guessed", text)
    for name in topics:
        channel = estimator.channels[name]
        is_point = "position" in (channel.driver.provides or ()) and channel.source.mount is None
        is_point &= "rotation" not in channel.driver.calibrates
        if not is_point or transforms.early(base, imu_frame) is None:
            continue
        own = (
            e for e in bag.channels if channel.reads(e.topic) and e.msgtype in channel.message_types
        )
        for frame in {channel.source.frame or frame_of(bag.first(each.topic)) for each in own}:
            if frame and transforms.early(base, frame) is None:
                transforms.link(base, frame, IDENTITY)
                channel.warn(
                    "mount_guessed",
                    f"the bag has no TF, so {frame!r} is taken to be at {base!r}; record"
                    " /tf_static, which gives its lever arm",
                )


def place_imu(
    bag: Bag, transforms: BagTransforms, imu: str, topics: Mapping[str, str], estimator: Estimator
) -> None:
    """Find the IMU's attitude on a rolling base from their motion, where TF does not give it."""
    base = estimator.config.base_frame
    imu_frame = next(
        (bag.parse(cdr.read_frame, bag.as_cdr(d, IMU)) for *_, d in _some(bag, imu)), ""
    )
    for name, topic in topics.items():
        channel = estimator.channels[name]
        if not channel.driver.rolls:
            continue
        frame = channel.driver.rolling_frame(bag.first(topic))
        if transforms.is_empty and transforms.early(base, frame) is None:
            transforms.link(base, frame, IDENTITY)
        base_T_frame = transforms.early(base, frame)
        if not imu_frame or base_T_frame is None or transforms.early(base, imu_frame) is not None:
            continue
        samples = (
            bag.parse(cdr.read_imu, bag.as_cdr(data, IMU))[0] for *_, data in _some(bag, imu)
        )
        forces = np.array(
            [(s.stamp_ns * 1e-9, *s.accel) for s in samples if isinstance(s, ImuSample)]
        )
        messages = (bag.decode(data, kind) for (_, kind), _, data in _some(bag, topic))
        if len(forces) and (q_xyzw := channel.driver.imu_attitude(forces, messages)) is not None:
            pose = base_T_frame @ Pose(q_xyzw)
            transforms.link(base, imu_frame, pose)
            estimator.health.warn(
                "imu_mount_guessed",
                f"TF does not place {imu_frame!r} on {base!r}, so its attitude was taken from"
                f" gravity and {topic}, as ({', '.join(f'{each:.3f}' for each in pose.q_xyzw)});"
                " record /tf_static, which also gives the lever between them",
            )


def _some(bag: Bag, topic: str) -> Iterator[Any]:
    return islice(bag.read([topic]), _MOST_READ)
