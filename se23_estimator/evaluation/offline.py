"""A bag through the estimator, in the bag's order of arrival."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core import rotation as rot
from ..core.config import Config
from ..core.errors import InputError
from ..core.estimator import Estimator
from ..datasets.bag_reader import CLOUD, FEATURES_NOTE, IMU, ODOMETRY, TRANSFORMS, Bag
from ..datasets.trajectory import Trajectory
from ..files.text import log
from ..messages import cdr
from ..messages.frame_tree import FrameTree
from ..messages.intake import Intake, estimator_for
from .errors import Comparison, compare
from .recording import Recorder, Recording


@dataclass(frozen=True)
class Topics:
    """Topics asked for by name. One left None is found by its usual name or its type."""

    imu: str | None = None
    features: str | None = None
    truth: str | None = None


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
    recorder, tree = Recorder(estimator), FrameTree()
    with Bag(path) as bag:
        topics = _pick_topics(bag, asked or Topics(), config)
        _feed(bag, topics, estimator, tree)
        truth = _read_truth(bag, topics.truth, tree, config.base_frame) if topics.truth else None
        origin = bag.note(FEATURES_NOTE)
    recording = recorder.finish()
    if not len(recording.stamps_ns):
        causes = "; ".join(estimator.health.messages.values()) or "no frame fixed the pose"
        raise InputError(f"the filter never started on {path}: {causes}")
    align = not recorder.saw_map and len(estimator.ledger.placed) > 0
    comparison = None if truth is None else compare(recording.trajectory, truth, align)
    return Run(path, topics, origin, estimator, recorder, recording, truth, comparison)


def _pick_topics(bag: Bag, asked: Topics, config: Config) -> Topics:
    imu = bag.pick(IMU, "/imu", asked.imu, "--imu-topic")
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
    return Topics(imu, features, truth)


def _feed(bag: Bag, topics: Topics, estimator: Estimator, tree: FrameTree) -> None:
    def add_transforms(data: bytes, static: bool) -> None:
        for stamped in bag.decode(data, TRANSFORMS).transforms:
            try:
                tree.add(stamped, static)
            except InputError as error:
                estimator.health.drop("bad_transform", f"{error}; fix what publishes it")

    # Static transforms hold for all time, wherever in the bag they were recorded.
    transforms = bag.topics(TRANSFORMS)
    static = [topic for topic in transforms if topic.endswith("tf_static")]
    for _, _, data in bag.read(static):
        add_transforms(data, True)

    intake, frame = Intake(estimator, tree.lookup), ""
    moving = [topic for topic in transforms if topic not in static]
    for connection, _, data in bag.read([topics.imu, topics.features, *moving]):
        if connection.msgtype == IMU:
            sample, frame = bag.parse(cdr.read_imu, bag.as_cdr(data, IMU))
            intake.add_imu(sample, frame)
        elif connection.msgtype == CLOUD:
            intake.add_cloud(bag.decode(data, CLOUD))
        elif connection.msgtype == TRANSFORMS:
            add_transforms(data, False)
    intake.finish(frame)


def _read_truth(bag: Bag, topic: str, tree: FrameTree, base_frame: str) -> Trajectory | None:
    rows = [
        bag.parse(cdr.read_odometry, bag.as_cdr(data, ODOMETRY)) for *_, data in bag.read([topic])
    ]
    truth = trajectory_of(np.array([row[0] for row in rows]), np.array([row[2] for row in rows]))
    child = rows[0][1] or base_frame
    found = tree.lookup(child, base_frame, rows[0][0])
    if found is None:
        log.warning(
            "%s is not used: no transform leads from its %r to %r", topic, child, base_frame
        )
        return None
    return truth.carrying(found[0])


def trajectory_of(stamps_ns: Any, values: Any) -> Trajectory:
    """Make a trajectory of the rows that `cdr.read_odometry` gives, leaving out unusable ones."""
    lengths = np.linalg.norm(values[:, 3:7], axis=1)
    good = np.flatnonzero(np.isfinite(values).all(axis=1) & (lengths > 0.5))
    stamps_ns, first = np.unique(stamps_ns[good], return_index=True)
    values = values[good[first]]
    q_xyzw = values[:, 3:7] / lengths[good[first], None]
    known = (values[:, 10] >= 0.0).all()
    velocities = np.column_stack(rot.rotate(q_xyzw.T, values[:, 7:10].T)) if known else None
    return Trajectory(stamps_ns, values[:, :3], q_xyzw, velocities)
