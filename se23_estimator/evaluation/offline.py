"""A bag through the estimator, in the bag's order of arrival."""

from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from .. import legacy
from ..core.config import Config
from ..core.errors import InputError
from ..datasets.bag_cameras import CameraChoice
from ..datasets.bag_reader import CAMERA_TYPES, CLOUD, FEATURES_NOTE, ODOMETRY, Bag
from ..datasets.bag_rig import BagTransforms, pick_imu
from ..datasets.trajectory import Trajectory, trajectory_of
from ..estimator import Estimator
from ..files.tag_maps import load_tag_map
from ..files.text import log
from ..intake.intake import Intake, estimator_for
from ..maps.tags import Tag
from ..messages import cdr
from ..messages.frame_tree import LATEST
from ..messages.frames import Frames
from .errors import Comparison, compare
from .feeding import Feeder, Topics
from .proposals import unused_topics
from .recording import Recorder, Recording
from .source_topics import place_without_tf, topic_for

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
    unused: dict[str, str]
    """The type that could have fused each topic that was not read."""


def run_bag(
    path: Path, config: Config, asked: Topics | None = None, choice: CameraChoice | None = None
) -> Run:
    """Run the estimator over a bag. `choice` asks for features from the bag's cameras."""
    tags = load_tag_map(Path(config.tag_map), config.tag_size) if config.tag_map else {}
    asked = asked or Topics()
    config = _with_repeated_flags(config, asked)
    estimator = estimator_for(config)
    recorder, frames = Recorder(estimator), Frames(estimator.health)
    with Bag(path) as bag:
        topics, sources, names = _pick_topics(bag, asked, estimator, choice is not None)
        transforms, intake = BagTransforms(bag, frames), Intake(estimator, frames)
        feeder = Feeder(bag, intake, transforms)
        if choice is not None:
            cameras = feeder.add_cameras(choice, tags, topics, estimator)
            names.update(cameras.named_topics())
        assert topics.imu is not None
        place_without_tf(bag, transforms, topics.imu, sources, estimator)
        readers = {
            each: [
                name
                for name in sources
                if (channel := estimator.channels[name]).reads(each.topic)
                and each.msgtype in channel.message_types
            ]
            for each in bag.channels
        }
        feeder.feed(topics, {each: fed for each, fed in readers.items() if fed})
        truth = read_truth(bag, topics.truth, frames, config.base_frame) if topics.truth else None
        read = {
            topics.features,
            topics.truth,
            *(each.topic for each, fed in readers.items() if fed),
        }
        unused = unused_topics(bag, transforms, read, config)
        origin = "" if choice else str(bag.notes.get(FEATURES_NOTE) or "")
    if bag.damage:
        estimator.health.warn("bag_damaged", bag.damage_note)
    recording = recorder.finish()
    if intake.keeper is not None:
        intake.keeper.save()
    if not len(recording.stamps_ns):
        causes = "; ".join(estimator.health.messages.values()) or "no frame fixed the pose"
        causes = str(estimator.health.diagnosis or causes)
        raise InputError(f"the filter never started on {path}: {causes}")
    features = estimator.features
    align = not recorder.saw_map and bool(features.log.placed or features.has_rays or sources)
    comparison = None if truth is None else compare(recording.trajectory, truth, align)
    return Run(path, names, origin, estimator, recorder, recording, truth, comparison, tags, unused)


def _with_repeated_flags(config: Config, asked: Topics) -> Config:
    for default, topics in asked.defaults.items():
        for topic in topics[1:]:
            if topic.strip("/") != topics[0].strip("/") and not _is_named(default, topic, config):
                config = legacy.with_further_source(config, default, topic)
    return config


def _is_named(default: legacy.Default, topic: str, config: Config) -> bool:
    """Tell whether a named source of a default's type reads this topic, and so takes its place."""
    entries = ((each.type.lower(), each.topic.strip("/")) for each in config.sources.values())
    return (default.type, topic.strip("/")) in entries


def _pick_topics(
    bag: Bag, asked: Topics, estimator: Estimator, has_cameras: bool
) -> tuple[Topics, dict[str, str], dict[str, str | None]]:
    """Return the topics, those of the sources by their names, and all of them for the summary."""
    config, channels = estimator.config, estimator.channels
    imu, accel = pick_imu(bag, asked.imu, asked.accel)
    features = None
    if asked.features or not has_cameras:
        features = bag.pick(CLOUD, "/features", asked.features, "--features-topic")
    truth = pick_truth(bag, asked.truth)
    names = {"imu": imu, "features": features, "truth": truth, "accel": accel}
    named = {name: each for name, each in config.sources.items() if each.enabled}
    sources = {name: topic_for(channels[name], each.topic, bag) for name, each in named.items()}
    for name, spelt in sources.items():
        channels[name].topic = spelt
    blind, seeing = features is None and not has_cameras, any(map(bag.topics, CAMERA_TYPES))
    first = {default: topics[0] for default, topics in asked.defaults.items() if topics}
    # Where sources are named, nothing else is guessed at.
    may_guess = blind and not seeing and not config.sources
    for default, topic in legacy.topics_in(bag, first, [truth], may_guess, config).items():
        name, names[default.name] = legacy.name_of(default, config), None
        if topic and name in channels and not _is_named(default, topic, config):
            names[default.name] = sources[name] = topic_for(channels[name], topic, bag)
            channels[name].has_publisher = True
            channels[name].topic = sources[name]
        elif default in first and name not in channels:
            raise InputError(f"{default.flag} needs the sensor {default.type}, which is missing")
    names |= {f"source {name}": sources[name] for name in named}
    if blind and not sources:
        lack = f"{bag.path} has no features ({CLOUD}); it has {bag.listing()}"
        if seeing:
            lack += ". For its cameras, give --tag-map or --stereo, or --mono"
        if config.init != "configured":
            raise InputError(f"{lack}. To run on the IMU alone, give -p init:=configured")
        log.warning("%s. The estimate is the IMU's alone, and drifts quickly", lack)
    return Topics(imu, features, truth, accel), sources, names


def pick_truth(bag: Bag, asked: str | None) -> str | None:
    """Return the topic of the ground truth, if there is one.

    Any robot has some odometry, so only its name can make a topic the truth.
    """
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
