"""A bag through the estimator, in the bag's order of arrival."""

import re
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from ..core.config import Config
from ..core.errors import InputError
from ..core.estimator import Estimator
from ..core.tags import Tag
from ..datasets.bag_cameras import CameraChoice
from ..datasets.bag_reader import CAMERA_TYPES, CLOUD, FEATURES_NOTE, ODOMETRY, Bag
from ..datasets.bag_rig import BagTransforms, pick_imu
from ..datasets.trajectory import Trajectory, trajectory_of
from ..datasets.wheel_rig import place_on_wheels
from ..files.tag_maps import load_tag_map
from ..files.text import log
from ..messages import cdr
from ..messages.common import frame_of
from ..messages.frame_tree import LATEST
from ..messages.frames import Frames
from ..messages.intake import Intake, estimator_for
from ..messages.poses import POSE_TYPES
from .errors import Comparison, compare
from .feeding import Feeder, Topics
from .recording import Recorder, Recording

_BATCH = 1024


@dataclass(frozen=True, eq=False)
class Run:
    bag: Path
    topics: dict[str, str | None]
    origin: str
    estimator: Estimator
    recorder: Recorder
    recording: Recording
    truth: Trajectory | None
    comparison: Comparison | None
    tags: dict[int, Tag]
    """The tag map that was given."""


def run_bag(
    path: Path, config: Config, asked: Topics | None = None, choice: CameraChoice | None = None
) -> Run:
    """`choice` asks for features from the bag's cameras."""
    tags = load_tag_map(Path(config.tag_map), config.tag_size) if config.tag_map else {}
    estimator = estimator_for(config)
    recorder, frames = Recorder(estimator), Frames(estimator.health)
    with Bag(path) as bag:
        topics = _pick_topics(bag, asked or Topics(), config, choice is not None)
        transforms, names = BagTransforms(bag, frames), asdict(topics)
        feeder = Feeder(bag, Intake(estimator, frames), transforms)
        if choice is not None:
            cameras = feeder.add_cameras(choice, tags, topics, estimator)
            names.update(cameras.named_topics())
        if topics.imu and topics.wheels:
            place_on_wheels(bag, transforms, topics.imu, topics.wheels, config, estimator.health)
        feeder.feed(topics)
        truth = read_truth(bag, topics.truth, frames, config.base_frame) if topics.truth else None
        origin = "" if choice else str(bag.notes.get(FEATURES_NOTE) or "")
    if bag.damage:
        estimator.health.warn("bag_damaged", bag.damage_note)
    recording = recorder.finish()
    if not len(recording.stamps_ns):
        causes = "; ".join(estimator.health.messages.values()) or "no frame fixed the pose"
        causes = str(estimator.health.diagnosis or causes)
        raise InputError(f"the filter never started on {path}: {causes}")
    align = not recorder.saw_map and bool(estimator.monitor.landmarks.placed or topics.wheels)
    comparison = None if truth is None else compare(recording.trajectory, truth, align)
    return Run(path, names, origin, estimator, recorder, recording, truth, comparison, tags)


def _pick_topics(bag: Bag, asked: Topics, config: Config, has_cameras: bool) -> Topics:
    imu, accel = pick_imu(bag, asked.imu, asked.accel)
    features = None
    if asked.features or not has_cameras:
        features = bag.pick(CLOUD, "/features", asked.features, "--features-topic")
    truth = pick_truth(bag, asked.truth)
    blind, seeing = features is None and not has_cameras, any(map(bag.topics, CAMERA_TYPES))
    pose = _pick_pose(bag, asked, truth, blind and not seeing, config)
    taken = [truth, *([pose, *_odometry_on_map(bag, config)] if pose else [])]
    wheels = _pick_wheels(bag, asked.wheels, taken, blind and not seeing)
    if blind and wheels is None and pose is None:
        lack = f"{bag.path} has no features ({CLOUD}); it has {bag.listing()}"
        if seeing:
            lack += ". For its cameras, give --tag-map or --stereo"
        if config.init != "configured":
            raise InputError(f"{lack}. To run on the IMU alone, give -p init:=configured")
        log.warning("%s. The estimate is the IMU's alone, and drifts quickly", lack)
    return Topics(imu, features, truth, accel, wheels, pose)


def _pick_pose(
    bag: Bag, asked: Topics, truth: str | None, needed: bool, config: Config
) -> str | None:
    """Odometry that is not in the map frame is the wheels'. Goals are poses too, but no fixes."""
    every = [topic for kind in POSE_TYPES for topic in bag.topics(kind)]
    named = [topic for topic in every if topic.strip("/") == (asked.pose or "pose").strip("/")]
    if asked.pose and not named:
        raise InputError(f"{bag.path} has no poses on {asked.pose}; it has {bag.listing()}")
    if named or not needed:
        return next(iter(named), None)
    fitting = [
        topic
        for topic in every
        if topic not in (truth, "/wheel_odometry", "/" + (asked.wheels or "").strip("/"))
        and not re.search("truth|goal|initial|setpoint", topic.lower())
        and (topic not in bag.topics(ODOMETRY) or topic in _odometry_on_map(bag, config))
    ]
    if len(fitting) > 1:
        raise InputError(f"{bag.path} has poses on {', '.join(fitting)}; choose with --pose-topic")
    return next(iter(fitting), None)


def _odometry_on_map(bag: Bag, config: Config) -> list[str]:
    return [each for each in bag.topics(ODOMETRY) if frame_of(bag.first(each)) == config.map_frame]


def _pick_wheels(bag: Bag, asked: str | None, taken: list[str | None], needed: bool) -> str | None:
    """Odometry may come from anything, so it counts only by name, or where it is all there is."""
    others = [topic for topic in bag.topics(ODOMETRY) if topic not in taken]
    if asked:
        return bag.pick(ODOMETRY, "", asked, "--wheel-topic")
    if "/wheel_odometry" in others:
        return "/wheel_odometry"
    if needed and len(others) == 1:
        log.warning("%s has no features, so %s is taken for its wheels", bag.path, others[0])
        return others[0]
    return None


def pick_truth(bag: Bag, asked: str | None) -> str | None:
    """Any robot has some odometry, so only its name can make a topic the truth."""
    truths = [name for name in bag.topics(ODOMETRY) if "truth" in name.lower()]
    if asked or len(truths) > 1:
        return bag.pick(ODOMETRY, "/ground_truth", asked, "--truth-topic")
    return truths[0] if truths else None


def read_truth(bag: Bag, topic: str, frames: Frames, base_frame: str) -> Trajectory | None:
    messages, parts = (bag.as_cdr(data, ODOMETRY) for *_, data in bag.read([topic])), []
    child = None
    while batch := list(islice(messages, _BATCH)):
        parts.append(bag.parse(cdr.read_odometries, batch))
        child = child or cdr.read_odometry(batch[0])[1] or base_frame
    if child is None:
        return None
    truth = trajectory_of(*map(np.concatenate, zip(*parts, strict=True)))
    found = frames.lookup(child, base_frame, LATEST)
    if found is None:
        log.warning(
            "%s is not used: no transform leads from its %r to %r", topic, child, base_frame
        )
        return None
    return truth.carrying(found[0])
