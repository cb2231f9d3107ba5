"""A TF tree without ROS, for offline runs and for nodes where tf2_ros is missing."""

from bisect import bisect_left
from collections import deque
from typing import Any

from ..core.pose import IDENTITY, Pose, interpolate
from .common import frame_of, stamp_of, transform_of

_KEPT = 2000


class PoseHistory:
    """The latest poses of one frame."""

    def __init__(self) -> None:
        self._stamps: deque[int] = deque(maxlen=_KEPT)
        self._poses: deque[Pose] = deque(maxlen=_KEPT)

    @property
    def oldest_ns(self) -> int:
        return self._stamps[0]

    @property
    def newest_ns(self) -> int:
        return self._stamps[-1]

    def add(self, stamp_ns: int, pose: Pose) -> None:
        if self._stamps and stamp_ns <= self._stamps[-1]:
            if self._stamps[-1] - stamp_ns < 500_000_000:
                return
            self._stamps.clear()
            self._poses.clear()
        self._stamps.append(stamp_ns)
        self._poses.append(pose)

    def at(self, stamp_ns: int) -> Pose:
        """Interpolate, or return the nearest end."""
        stamps = self._stamps
        if stamp_ns >= stamps[-1]:
            return self._poses[-1]
        after = bisect_left(stamps, stamp_ns)
        if after == 0:
            return self._poses[0]
        fraction = (stamp_ns - stamps[after - 1]) / (stamps[after] - stamps[after - 1])
        return interpolate(self._poses[after - 1], self._poses[after], fraction)


class FrameTree:
    def __init__(self) -> None:
        self._links: dict[str, tuple[str, Pose | PoseHistory]] = {}

    def add(self, stamped: Any, static: bool) -> None:
        """Take a geometry_msgs/TransformStamped. Raises `InputError` if it is no transform."""
        parent, child = frame_of(stamped), stamped.child_frame_id.lstrip("/")
        pose = transform_of(stamped)
        if static:
            self._links[child] = parent, pose
            return
        old_parent, history = self._links.get(child, ("", None))
        if old_parent != parent or not isinstance(history, PoseHistory):
            history = PoseHistory()
            self._links[child] = parent, history
        history.add(stamp_of(stamped), pose)

    def lookup(self, target: str, source: str, stamp_ns: int) -> tuple[Pose, int] | None:
        """Return target_T_source and its stamp: `stamp_ns`, or the latest if that is earlier."""
        if target == source:
            return IDENTITY, stamp_ns
        up_target, up_source = self._ancestors(target), self._ancestors(source)
        common = next((frame for frame in up_source if frame in up_target), None)
        if common is None:
            return None
        chains = [
            [self._links[frame][1] for frame in frames[: frames.index(common)]]
            for frames in (up_target, up_source)
        ]
        moving = [link for chain in chains for link in chain if isinstance(link, PoseHistory)]
        stamp_ns = min([stamp_ns, *(history.newest_ns for history in moving)])
        common_T_target, common_T_source = (_composed(chain, stamp_ns) for chain in chains)
        return common_T_target.inverse() @ common_T_source, stamp_ns

    def _ancestors(self, frame: str) -> list[str]:
        frames = [frame]
        while frames[-1] in self._links and self._links[frames[-1]][0] not in frames:
            frames.append(self._links[frames[-1]][0])
        return frames


def _composed(chain: list[Pose | PoseHistory], stamp_ns: int) -> Pose:
    pose = IDENTITY
    for link in chain:
        pose = (link if isinstance(link, Pose) else link.at(stamp_ns)) @ pose
    return pose
