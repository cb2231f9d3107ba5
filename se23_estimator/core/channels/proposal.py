"""The records of `se23 configure`: a topic's messages, and a sensor's proposal for them."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from ..geometry.pose import Pose
from ..geometry.rotation import Array


class Recorded(NamedTuple):
    name: str
    messages: Sequence[Any]
    """At least one, in their order. Fast topics are thinned."""


class RecordedRig(NamedTuple):
    map_frame: str
    base_frame: str
    mount: Callable[[str], Pose | None]
    """Gives a frame's pose on the base, if TF has it."""
    is_on_map: Callable[[str], bool]
    """Tells whether static transforms tie a frame to the map."""
    folder: Path
    """Where the bag lies."""
    fixes: Array | None = None
    """Rows of a time, east, north and up, where a topic gives positions with no heading."""
    has_own_map: bool = False
    """Whether a source gives the heading in a map of its own."""


class Proposal(NamedTuple):
    why: str
    """Why the topic is fused as this type, or else why it is left out."""
    is_fused: bool = True
    rank: int = 0
    """Of several types that would fuse a topic, the highest does."""
    settings: Mapping[str, Any] = MappingProxyType({})
    """Those of its entry in `sources`. They may hold another `topic`."""
    parameters: Mapping[str, Any] = MappingProxyType({})
    """Those of the filter as a whole."""
    fixes: Array | None = None
    has_own_map: bool = False
    """This and `fixes` are as in `RecordedRig`."""
