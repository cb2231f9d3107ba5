"""A bag through the estimator, in the bag's order of arrival."""

from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from ..core.config import Config
from ..core.errors import InputError
from ..core.estimator import Estimator
from ..datasets.bag_reader import CLOUD, FEATURES_NOTE, IMU, ODOMETRY, TRANSFORMS, Bag
from ..datasets.trajectory import Trajectory, trajectory_of
from ..files.text import log
from ..messages import cdr
from ..messages.frame_tree import LATEST
from ..messages.frames import Frames
from ..messages.intake import Intake, estimator_for
from .errors import Comparison, compare
from .recording import Recorder, Recording


@dataclass(frozen=True)
class Topics:
    """Topics asked for by name. One left None is found by its usual name or its type."""

    imu: str | None = None
    features: str | None = None
    truth: str | None = None
    accel: str | None = None


@dataclass(frozen=True, eq=False)
class Run:
    bag: Path
    topics: Topics
    origin: str
    estimator: Estimator
    recorder: Recorder
    recording: Recording
    truth: Trajectory | None
    comparison: Comparison | None


def run_bag(path: Path, config: Config, asked: Topics | None = None) -> Run:
    estimator = estimator_for(config)
    recorder, frames = Recorder(estimator), Frames(estimator.health)
    with Bag(path) as bag:
        topics = _pick_topics(bag, asked or Topics(), config)
        _feed(bag, topics, Intake(estimator, frames), frames)
        truth = _read_truth(bag, topics.truth, frames, config.base_frame) if topics.truth else None
        origin = str(bag.notes.get(FEATURES_NOTE) or "")
    if bag.damage:
        estimator.health.warn("bag_damaged", bag.damage_note)
    recording = recorder.finish()
    if not len(recording.stamps_ns):
        causes = "; ".join(estimator.health.messages.values()) or "no frame fixed the pose"
        raise InputError(f"the filter never started on {path}: {causes}")
    align = not recorder.saw_map and len(estimator.monitor.landmarks.placed) > 0
    comparison = None if truth is None else compare(recording.trajectory, truth, align)
    return Run(path, topics, origin, estimator, recorder, recording, truth, comparison)


def _pick_topics(bag: Bag, asked: Topics, config: Config) -> Topics:
    imu, accel = _pick_imu(bag, asked)
    if imu is None:
        raise InputError(f"{bag.path} has no {IMU} topic; it has {bag.listing()}")
    features = bag.pick(CLOUD, "/features", asked.features, "--features-topic")
    if features is None:
        lack = f"{bag.path} has no features ({CLOUD}); it has {bag.listing()}"
        if config.init != "configured":
            raise InputError(f"{lack}. To run on the IMU alone, give -p init:=configured")
        log.warning("%s. The estimate is the IMU's alone, and drifts quickly", lack)
    # Any robot has some odometry, so only its name can make a topic the truth.
    truths = [name for name in bag.topics(ODOMETRY) if "truth" in name.lower()]
    truth = truths[0] if len(truths) == 1 else None
    if asked.truth or len(truths) > 1:
        truth = bag.pick(ODOMETRY, "/ground_truth", asked.truth, "--truth-topic")
    return Topics(imu, features, truth, accel)


def _pick_imu(bag: Bag, asked: Topics) -> tuple[str | None, str | None]:
    """Return the IMU's topic, and the accelerometer's if that has one of its own."""
    accel = bag.pick(IMU, "", asked.accel, "--accel-topic") if asked.accel else None
    topics = [topic for topic in bag.topics(IMU) if topic != accel]
    if accel is None and asked.imu is None and len(topics) == 2:
        halves = {_half(bag, topic): topic for topic in topics}
        if halves.keys() == {"gyro", "accel"}:
            return halves["gyro"], halves["accel"]
    only = topics[0] if accel and len(topics) == 1 else None
    return bag.pick(IMU, "/imu", asked.imu or only, "--imu-topic"), accel


def _half(bag: Bag, topic: str) -> str:
    """Tell what a topic measures. RealSense's driver fills the other half with plain zeros."""
    entries = islice(bag.read([topic]), 20)
    samples = [bag.parse(cdr.read_imu, bag.as_cdr(data, IMU))[0] for *_, data in entries]
    return " ".join(
        half for half in ("gyro", "accel") if any(any(getattr(s, half) or ()) for s in samples)
    )


def _feed(bag: Bag, topics: Topics, intake: Intake, frames: Frames) -> None:
    # Static transforms hold for all time, wherever in the bag they were recorded.
    transforms = bag.topics(TRANSFORMS)
    static = [topic for topic in transforms if topic.endswith("tf_static")]
    for _, _, data in bag.read(static):
        frames.add(bag.decode(data, TRANSFORMS), True)

    intake.accel_apart = topics.accel is not None
    moving = [topic for topic in transforms if topic not in static]
    for (topic, kind), _, data in bag.read([topics.imu, topics.accel, topics.features, *moving]):
        if kind == IMU:
            add = intake.add_accel if topic == topics.accel else intake.add_imu
            add(*bag.parse(cdr.read_imu, bag.as_cdr(data, IMU)))
        elif kind == CLOUD:
            intake.add_cloud(bag.decode(data, CLOUD))
        elif kind == TRANSFORMS:
            frames.add(bag.decode(data, TRANSFORMS), False)
    intake.finish()


def _read_truth(bag: Bag, topic: str, frames: Frames, base_frame: str) -> Trajectory | None:
    rows = [
        bag.parse(cdr.read_odometry, bag.as_cdr(data, ODOMETRY)) for *_, data in bag.read([topic])
    ]
    if not rows:
        return None
    truth = trajectory_of(np.array([row[0] for row in rows]), np.array([row[2] for row in rows]))
    child = rows[0][1] or base_frame
    found = frames.lookup(child, base_frame, LATEST)
    if found is None:
        log.warning(
            "%s is not used: no transform leads from its %r to %r", topic, child, base_frame
        )
        return None
    return truth.carrying(found[0])
