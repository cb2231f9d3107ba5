"""Telling an input that has not begun, or has ended, from one that has failed."""

import time
from collections.abc import Mapping

from .base import SILENT_S, BaseNode
from .inputs import Input

_ENDED_S = 0.4


class SilenceWatch:
    """An input that is silent beside a live one is a fault, and is said for as long as it lasts.

    All of them silent is said once: a bag has not begun, or is over. An input that had no
    publisher then is named once more, if one appears and sends nothing.
    """

    def __init__(self, node: BaseNode, inputs: Mapping[str, Input]) -> None:
        self._node, self._inputs = node, inputs
        self._live_since: float | None = None
        self._said = False
        self._unpublished_at: dict[str, float] = {}
        """When each input that was said to have no publisher was last found so."""
        self.ended = False
        """Whether there was input, and all its publishers have gone."""

    def check(self) -> dict[str, str]:
        """Log what is due, and return what to say of each silent input, by its name."""
        node, now, inputs = self._node, time.monotonic(), self._inputs
        silences = {
            name: text
            for name, source in inputs.items()
            if (text := node.silence(source.name, source.heard_at))
        }
        heard_at = max(source.heard_at for source in inputs.values())
        unpublished = [name for name in inputs if not node.count_publishers(inputs[name].name)]
        self.ended = 0.0 < heard_at < now - _ENDED_S and len(unpublished) == len(inputs)
        if self.ended:
            topics = " and ".join(source.name for source in inputs.values())
            text = f"the input has ended: nothing publishes {topics} any more"
            self._say_once([text], warn=False)
            return dict.fromkeys(silences, text)
        if len(silences) == len(inputs):
            prefix = "the input has stopped: " if heard_at else "waiting: "
            self._say_once([prefix + text for text in silences.values()], warn=heard_at > 0.0)
            self._unpublished_at.update(dict.fromkeys(unpublished, now))
            for name in [n for n, at in self._unpublished_at.items() if now - at >= SILENT_S]:
                del self._unpublished_at[name]
                if name in silences:
                    node.get_logger().info(prefix + silences[name])
        elif heard_at > now - 1.0 and self._live_since is None:
            self._live_since, self._said, self._unpublished_at = now, False, {}
        for name, text in silences.items():
            if heard_at - max(inputs[name].heard_at, self._live_since or now) >= SILENT_S:
                node.say(f"{name}_silent", text)
        return silences

    def _say_once(self, lines: list[str], warn: bool) -> None:
        for line in () if self._said else lines:
            if warn:
                self._node.get_logger().warning(line)
            else:
                self._node.get_logger().info(line)
        self._live_since, self._said = None, True
