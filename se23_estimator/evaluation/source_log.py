"""What became of each source's samples during a run, and when each warning was raised."""

from array import array
from collections import defaultdict
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..core.fusion.context import Effect
from ..core.fusion.history import Event, Outcome
from ..core.fusion.model import AnyModel
from ..core.geometry.rotation import Array
from ..estimator import Estimator

_MISSED_PERIODS, _SHORTEST_SILENCE_S = 3.0, 0.5


class Fate(IntEnum):
    """What became of a sample. The higher is drawn over the lower."""

    FUSED = 0
    SILENT = 1
    LEFT_OUT = 2
    GATED = 3


class Episode(NamedTuple):
    """A stretch in which all of a source's samples had one fate. Times are seconds."""

    fate: Fate
    start_s: float
    end_s: float


class Samples(NamedTuple):
    """One source's, in order of time. Those that met no gate have NaN for the last three."""

    seconds: Array
    fates: Array
    nis: Array
    dof: Array
    false_alarms: Array

    def episodes(self, end_s: float) -> list[Episode]:
        """Return the stretches in which the source was fused, gated, left out or silent.

        A sample stands until the next. After three usual intervals, the source is silent.
        """
        intervals = np.diff(self.seconds, append=max(end_s, self.seconds[-1]))
        usual_s = float(np.median(intervals[:-1])) if len(intervals) > 1 else 0.0
        lapses = intervals > max(_MISSED_PERIODS * usual_s, _SHORTEST_SILENCE_S)
        lasts = np.flatnonzero(lapses | (np.diff(self.fates, append=-1) != 0))
        found = []
        for first, last in zip(np.append(0, lasts[:-1] + 1), lasts, strict=True):
            next_s = self.seconds[last] + intervals[last]
            until_s = self.seconds[last] + usual_s if lapses[last] else next_s
            found.append(Episode(Fate(int(self.fates[first])), self.seconds[first], until_s))
            if lapses[last]:
                found.append(Episode(Fate.SILENT, until_s, next_s))
        return found


class SourceLog:
    """Stamps are kept as seconds of IMU time, in flat arrays, so that a long run stays small."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self._noted_ns = estimator, 0
        self._samples: dict[str, array[float]] = defaultdict(lambda: array("d"))
        self._fixes: dict[str, array[float]] = defaultdict(lambda: array("d"))
        self._warnings: dict[str, array[float]] = defaultdict(lambda: array("d"))
        self._jumps = array("d")
        estimator.monitor.on_outcome = self._add

    def note_warnings(self, stamp_ns: int) -> None:
        health = self._estimator.health
        for cause in health.raised_since(self._noted_ns):
            self._warnings[cause].append(1e-9 * stamp_ns)
        self._noted_ns = health.elapsed_ns

    def samples(self, zero_ns: int) -> dict[str, Samples]:
        """Return them by the source's name. A named source that never spoke is not among them."""
        found = {}
        for name, flat in self._samples.items():
            rows = np.reshape(flat, (-1, len(Samples._fields)))
            stamps_s, *columns = rows[rows[:, 0].argsort(kind="stable")].T
            found[name] = Samples(stamps_s - 1e-9 * zero_ns, *columns)
        return found

    def fixes(self) -> dict[str, Array]:
        """Return for each source of positions a few rows a second: x, y, z and whether fused."""
        return {name: np.reshape(flat, (-1, 4)) for name, flat in self._fixes.items()}

    def warnings(self, zero_ns: int) -> dict[str, Array]:
        """Return when each was raised, but for those that were taken back as unfounded."""
        return {
            cause: np.array(self._warnings[cause]) - 1e-9 * zero_ns
            for cause in self._estimator.health.messages
            if cause in self._warnings
        }

    def jumps(self, zero_ns: int) -> Array:
        return np.array(self._jumps) - 1e-9 * zero_ns

    def _add(self, outcome: Outcome) -> None:
        event, result, after, _ = outcome
        if Effect.RELOCALISED in result.effects:
            self._jumps.append(1e-9 * event.stamp_ns)
        if after is None or not event.source or not event.parts:
            return
        model, is_untied = event.parts[0][0], Effect.UNTIED in result.effects
        if model.policy.is_assumption:
            return
        # All cameras come by one channel, so each of their models has a row of its own.
        is_camera = event.source == self._estimator.features.channel.name
        for name, is_fused, *test in result.gate_tests:
            row = (1e-9 * event.stamp_ns, Fate.FUSED if is_fused else Fate.GATED, *test)
            self._samples[name if is_camera else event.source].extend(row)
        is_left_out = event.is_left_out or is_untied
        if not result.gate_tests and (is_left_out or not is_camera or result.gain == "paper"):
            fate = Fate.LEFT_OUT if is_left_out else Fate.FUSED
            row = (1e-9 * event.stamp_ns, fate, np.nan, np.nan, np.nan)
            self._samples[model.name if is_camera else event.source].extend(row)
        if not (is_camera or is_untied):
            self._add_fix(event, model)

    def _add_fix(self, event: Event, model: AnyModel) -> None:
        """Keep the position that a source has just noted for the cross-check, if it has."""
        host = self._estimator.host
        path = host.diagnoser.cross_check.paths.get(model.name)
        if path is None or not path.gives_fixes or not path.kept:
            return
        if (last := path.kept[-1]).stamp_ns == event.stamp_ns:
            pose = host.earth.map_T_source(path.witness.is_geodetic) @ last.pose @ path.mount
            self._fixes[event.source].extend((*pose.position, last.is_fused))
