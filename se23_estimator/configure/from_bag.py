"""A robot's sources and frames, from the topics and the data of one bag."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from .. import legacy
from ..core.channels.proposal import Recorded, RecordedRig
from ..core.config import Config
from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from ..core.headers import frame_of, has_stamp
from ..core.health import Health
from ..core.wording import static_transform
from ..datasets.bag_reader import CAMERA_TYPES, CLOUD, DETECTION_TYPES, IMU, Bag
from ..datasets.bag_rig import BagTransforms, pick_imu
from ..datasets.storage.base import Channel
from ..evaluation.proposals import Proposed, drivers_for, proposed, recorded, rig_of
from ..evaluation.source_topics import place_imu
from ..intake.intake import estimator_for
from ..messages.cloud import has_landmarks
from ..messages.frames import Frames
from .plan import Plan

_USUAL_BASES, _WORLDS = ("base_link", "base_footprint"), ("map", "world", "mocap", "vicon", "enu")
_QUIET = ("tf2_msgs/", "rosgraph_msgs/", "rcl_interfaces/", "sensor_msgs/msg/CameraInfo")

_COPIED = 0.02
"""Steps of two topics that differ by less than this share, noise and all, are one measurement."""


def plan_from_bag(
    path: Path, plan: Plan, imu_topic: str | None, given: Mapping[str, object]
) -> None:
    """Add to a plan. `given` are the user's own values of parameters."""
    with Bag(path) as bag:
        imu, accel = _imu_of(bag, imu_topic or plan.launch.get("imu_topic"), plan)
        transforms = BagTransforms(bag, Frames(Health()))
        topics = {c: recorded(bag, c) for c in sorted(bag.channels) if any(drivers_for(c.msgtype))}
        imu_frame = frame_of(bag.first(imu))
        frames = {"base_frame": _base_frame(transforms, imu_frame, topics)}
        frames["map_frame"] = _map_frame(topics)
        own = {key: value for key, value in given.items() if key in frames}
        plan.parameters = {**frames, **plan.parameters, **own}
        config = Config().updated({key: plan.parameters[key] for key in frames})
        # What one topic is can depend on the others, so each is asked twice.
        rig = rig_of(bag, transforms, config)
        answers = _answers(topics, rig)
        _place_imu(bag, transforms, imu, answers, config, plan)
        fused = [each.proposal for each in answers.values() if each.proposal.is_fused]
        with_fixes = sorted((e for e in fused if e.fixes is not None), key=lambda e: e.rank)
        rig = rig._replace(
            fixes=with_fixes[0].fixes if with_fixes else None,
            has_own_map=_cameras(bag, plan) or any(each.has_own_map for each in fused),
        )
        _add_sources(_answers(topics, rig), plan)
        _add_odometry_frame(transforms, topics, plan)
        used = {
            imu,
            accel,
            *(each.topic for each in answers),
            *",".join(plan.launch.values()).split(","),
        }
        for topic, kind in sorted(bag.channels):
            if topic not in used and not kind.startswith(_QUIET):
                plan.left_out.setdefault(topic, f"no built-in type of source takes this {kind}")
        _keep_defaults_off(bag, plan)


def _imu_of(bag: Bag, asked: str | None, plan: Plan) -> tuple[str, str | None]:
    """Return the IMU's topic and the accelerometer's, and note them in the plan.

    Of a driver's raw and filtered topics, which hold the same readings, either serves.
    """
    topics = bag.topics(IMU)
    if asked is None and len(topics) == 2 and f"{topics[0]}_raw" == topics[1]:
        asked = topics[1]
    imu, accel = pick_imu(bag, asked, None)
    plan.launch |= {"imu_topic": imu, **({"accel_topic": accel} if accel else {})}
    return imu, accel


def _base_frame(
    transforms: BagTransforms, imu_frame: str, topics: Mapping[Channel, Recorded]
) -> str:
    """Return the frame that odometry is of, or else the root of the IMU's static transforms."""
    children = Counter(
        getattr(each.messages[0], "child_frame_id", "").lstrip("/") for each in topics.values()
    )
    root = transforms.frames.static_root_of(imu_frame)
    names = [
        *(n for n in children if n.endswith(_USUAL_BASES)),
        *([root] * root.endswith(_USUAL_BASES)),
    ]
    placed = (n for n in (*names, *_USUAL_BASES) if transforms.early(n, imu_frame) is not None)
    return next(placed, names[0] if names else root or _USUAL_BASES[0])


def _map_frame(topics: Mapping[Channel, Recorded]) -> str:
    firsts = (each.messages[0] for each in topics.values())
    frames = {frame_of(each) for each in firsts if has_stamp(each) and hasattr(each, "pose")}
    found = (frame for name in _WORLDS for frame in sorted(frames) if frame.split("/")[-1] == name)
    return next(found, _WORLDS[0])


def _answers(topics: Mapping[Channel, Recorded], rig: RecordedRig) -> dict[Channel, Proposed]:
    found = {each: proposed(topic, each.msgtype, rig) for each, topic in topics.items()}
    return {each: answer for each, answer in found.items() if answer is not None}


def _place_imu(
    bag: Bag,
    transforms: BagTransforms,
    imu: str,
    answers: Mapping[Channel, Proposed],
    config: Config,
    plan: Plan,
) -> None:
    """Say what the robot's TF lacks, with the IMU's attitude where a rolling sensor shows it."""
    base, frame = config.base_frame, frame_of(bag.first(imu))
    if transforms.early(base, frame) is not None:
        return
    rolling = Plan()
    for (topic, msgtype), (kind, _) in answers.items():
        if kind and dict(drivers_for(msgtype))[kind].rolls:
            rolling.add("", type=kind, topic=topic)
    topics = {name: each["topic"] for name, each in rolling.sources.items()}
    place_imu(bag, transforms, imu, topics, estimator_for(config.updated(rolling.values())))
    found = transforms.early(base, frame)
    how = "Its attitude is from the drive" if found else "Fill in the numbers"
    command = static_transform(found or Pose(), base, frame or "IMU_FRAME")
    plan.notes.append(f"TF must place the IMU, and the other sensors. {how}: {command}")


def _cameras(bag: Bag, plan: Plan) -> bool:
    """Give the launch file the landmarks, and say what a camera needs. Tell whether it has any."""
    clouds = [each for each in bag.topics(CLOUD) if has_landmarks(bag.first(each))]
    plan.launch |= {"features_topic": clouds[0]} if clouds else {}
    cameras = sorted(each for each in bag.channels if each.msgtype in CAMERA_TYPES)
    detections = [topic for topic, kind in cameras if kind in DETECTION_TYPES]
    beside = next((e for e in sorted(bag.path.parent.glob("tags.y*ml")) if e.is_file()), None)
    if detections and beside is not None:
        plan.parameters["tag_map"] = plan.launch["tag_map"] = str(beside.absolute())
        plan.launch["detections_topic"] = ",".join(detections)
        plan.notes.append(f"The tags of {', '.join(detections)} are taken to be in {beside.name}.")
        cameras = [each for each in cameras if each.topic not in detections]
    for topic, kind in cameras:
        argument = "detections_topic" if kind in DETECTION_TYPES else "left_camera"
        plan.left_out[topic] = (
            "a camera needs a map of tags, as from `se23 survey`. Then launch with tag_map and"
            f" {argument}, or run with --tag-map"
        )
    plan.has_camera = bool(clouds or cameras or detections)
    return bool(clouds or detections)


def _add_sources(answers: Mapping[Channel, Proposed], plan: Plan) -> None:
    """Add a source to the plan for each proposed topic.

    A topic that the plan has already keeps its type.
    """
    taken = {each["topic"].strip("/") for each in plan.sources.values()}
    paths: dict[str, Array] = {}
    for (topic, _), (kind, proposal) in sorted(answers.items(), key=lambda e: e[1].proposal.rank):
        original = next((n for n, each in paths.items() if _is_copy(proposal.fixes, each)), None)
        if proposal.is_fused and proposal.fixes is not None:
            paths[topic] = proposal.fixes
        if topic.strip("/") in taken:
            continue
        if not proposal.is_fused:
            what = f"the orientation of {topic}" if topic in plan.launch.values() else topic
            plan.left_out[what] = proposal.why
        elif original is not None:
            plan.left_out[topic] = f"it repeats {original}, which would then count twice"
        else:
            plan.add(proposal.why, **{"type": kind, "topic": topic, **proposal.settings})
            plan.parameters = {**plan.parameters, **proposal.parameters, **plan.parameters}


def _is_copy(rows: Array | None, original: Array) -> bool:
    if rows is None:
        return False
    _, ours, theirs = np.intersect1d(
        rows[:, 0].round(3), original[:, 0].round(3), return_indices=True
    )
    if len(ours) < 0.5 * len(rows) or len(ours) < 3:
        return False
    a, b = (
        np.hypot(*np.diff(each, 2, axis=0).T) for each in (rows[ours, 1:3], original[theirs, 1:3])
    )
    return bool(np.median(np.abs(a - b)) <= _COPIED * np.median(b))


def _add_odometry_frame(
    transforms: BagTransforms, topics: Mapping[Channel, Recorded], plan: Plan
) -> None:
    """Publish odom -> base too, unless the bag shows that another node does."""
    base, used = plan.parameters["base_frame"], {e["topic"] for e in plan.sources.values()}
    firsts = (each.messages[0] for each in topics.values() if each.name in used)
    frames = [frame_of(each) for each in firsts if hasattr(each, "child_frame_id")]
    frames = [each for each in frames if each not in ("", base, plan.parameters["map_frame"])]
    theirs = next((e for e in (*frames, "odom") if transforms.early(e, base) is not None), None)
    if "odom_frame" in plan.parameters or not (theirs or frames):
        return
    if theirs is None:
        plan.parameters |= {"odom_frame": "odom", "publish_odom_tf": True}
        return
    plan.parameters["odom_frame"] = theirs
    plan.notes.append(
        f"Another node publishes {theirs} -> {base}, so this one gives the transform above it. To"
        " give both, switch that off and set publish_odom_tf to true."
    )


def _keep_defaults_off(bag: Bag, plan: Plan) -> None:
    """Switch the default sources off if they would read a topic that the plan leaves out.

    A topic of a usual name is read unasked, unless a source of its usual type takes it.
    """
    for default in legacy.WITH_TOPICS:
        is_there = any(each.topic.strip("/") == default.topic for each in bag.channels)
        if is_there and not plan.name_of(default.type, default.topic):
            plan.parameters["default_sources"] = False
