"""Where the frames are, by TF. The node and `run` ask alike, whichever buffer answers."""

from collections.abc import Callable
from typing import Any, Protocol

from ..core.errors import InputError
from ..core.geometry.pose import Pose
from ..core.headers import frame_of, stamp_of
from ..core.health import Health
from .common import transform_of
from .frame_tree import LATEST, FrameTree, Link


class Buffer(Protocol):
    """`FrameTree`, or tf2's own."""

    def add(self, child: str, link: Link, static: bool) -> None: ...

    def at(self, target: str, source: str, stamp_ns: int) -> tuple[Pose, int] | None: ...

    def forget_moving(self) -> None: ...


class Frames:
    """`fetch` brings in the transforms that have arrived. Static chains are answered without it."""

    def __init__(
        self, health: Health, buffer: Buffer | None = None, fetch: Callable[[], Any] = bool
    ) -> None:
        self._health, self._buffer, self._fetch = health, buffer or FrameTree(), fetch
        self._static = FrameTree()
        self._static_poses: dict[tuple[str, str], Pose] = {}

    def add(self, message: Any, static: bool) -> None:
        """Take a tf2_msgs/TFMessage."""
        for stamped in message.transforms:
            parent, child = frame_of(stamped), stamped.child_frame_id.lstrip("/")
            try:
                if not parent or not child or parent == child:
                    raise InputError(f"the transform {parent!r} -> {child!r} needs two frames")
                link = Link(stamp_of(stamped), parent, transform_of(stamped))
            except InputError as error:
                self._health.drop("bad_transform", f"{error}; fix what publishes it")
                continue
            self._add(child, link, static)

    def join(self, parent: str, child: str, parent_T_child: Pose) -> None:
        """Fix one frame to another. A child that has a parent brings its whole tree along."""
        root = self._static.root_of(child)
        to_root = self._static.at(child, root, LATEST)
        self._add(
            root, Link(0, parent, parent_T_child @ to_root[0] if to_root else parent_T_child), True
        )

    def _add(self, child: str, link: Link, static: bool) -> None:
        self._buffer.add(child, link, static)
        if static:
            self._static.add(child, link, True)
            self._static_poses.clear()

    def lookup(self, target: str, source: str, stamp_ns: int) -> tuple[Pose, int] | None:
        """Return target_T_source and its stamp: `stamp_ns`, or the latest if that is earlier."""
        if (target, source) in self._static_poses:
            return self._static_poses[target, source], stamp_ns
        if found := self._static.at(target, source, LATEST):
            self._static_poses[target, source] = found[0]
            return found[0], stamp_ns
        self._fetch()
        latest = self._buffer.at(target, source, LATEST) if source else None
        if latest is None or stamp_ns == LATEST or latest[1] <= stamp_ns:
            return latest
        return self._buffer.at(target, source, stamp_ns)

    def fixed(self, target: str, source: str) -> Pose | None:
        """Return target_T_source, if static transforms alone give it."""
        found = self._static.at(target, source, LATEST)
        return found[0] if found else None

    def static_root_of(self, frame: str) -> str:
        return self._static.root_of(frame)

    def forget_moving(self) -> None:
        """Forget the moving transforms, after time has gone back."""
        self._fetch()
        self._buffer.forget_moving()
