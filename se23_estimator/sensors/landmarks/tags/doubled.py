"""One id that hangs in two places: twice in a picture, or where it is mapped and far off."""

from collections import Counter
from collections.abc import Mapping

from ....core.integrity.finding import Finding, Passed
from ....core.types import Diagnosis
from ....maps.tags import named
from ..frame import Frame

_LEAST_SIGHTINGS, _LEAST_DISTANCE_M = 3, 0.75
"""So many sightings are no chance. A tag that is fewer metres off was more likely knocked."""


class DoubledTags:
    def __init__(self) -> None:
        self._in_place: Counter[int] = Counter()
        self._twice: Counter[int] = Counter()
        self._moved: set[int] = set()

    def forget_moves(self) -> None:
        """Forget which tags seemed moved: the filter has relocalised, and may have been wrong."""
        self._moved.clear()

    def see(self, frame: Frame) -> None:
        """Note the ids that are twice in a frame."""
        self._twice.update(frame.doubled_tags)

    def see_keyframe(self, frame: Frame) -> None:
        """Note the tags whose mapped places their neighbours bear out."""
        if frame.has_tags and len(frame.sightings) > 1 and (found := frame.consensus(1.0)):
            ids = frame.sightings.ids.repeat(4)
            corners = Counter((ids if found.kept is None else ids[found.kept]).tolist())
            whole = [key for key, count in corners.items() if count == 4]
            self._in_place.update(whole if len(whole) > 1 and found.noise_ratio == 1.0 else ())

    def check(self, misplaced: Mapping[int, float], noise_scale: float) -> Finding:
        """Return a diagnosis if tags were seen both in place and far from it.

        `misplaced` gives how far from their mapped places the filter has found some tags.
        `noise_scale` is its residuals' deviation over the declared one. A filter that another
        mistake has derailed finds tags metres off, and that scale is then many times too large.
        """
        far = _LEAST_DISTANCE_M * max(noise_scale, 1.0)
        self._moved |= {
            key
            for key, off in misplaced.items()
            if off > far and self._in_place[key] >= _LEAST_SIGHTINGS
        }
        ids = self._moved | {key for key, count in self._twice.items() if count >= _LEAST_SIGHTINGS}
        if not ids:
            return Passed.YES
        return Diagnosis(
            "doubled_tag",
            f"tag {named(ids)} hangs in two places, or was moved during the run; take one of them"
            " down, or remove the id from the tag map",
        )
