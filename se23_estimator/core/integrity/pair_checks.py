"""Dead reckoning against each other source: which of the two has a gross mistake.

Two paths that differ by a factor are two sides. A third source votes, or else the IMU. Where
neither can, both are named and neither is cured.
"""

import cmath
from collections.abc import Iterator, Mapping
from functools import partial

from ..fusion.history import History
from ..types import Diagnosis
from .factors import AHEAD, ANY_LEVER, DECISIVE, WHOLE_NS, WINDOWS_NS, differing, of_factor
from .finding import Check, Finding, Passed
from .inertial_fit import inertial_fit
from .paths import Kind, Path
from .signatures import GROSS_TURN, Mistake, Signature, lever_of, signature_of

_PAIR_PAUSE_NS, _USUAL_LEVER = 1_900_000_000, 0.1

_TWISTS = {
    Mistake.EMPTY: (
        "never fill in their twist, though the robot moves by {other}",
        "have the driver publish the speed, or fuse its poses as a source of type odometry",
    ),
    Mistake.UNSIGNED: (
        "give a forward speed while the robot reverses by {other}",
        "have the driver give the speed its sign",
    ),
    Mistake.OTHER: (
        "give speeds that {other} and a further source deny",
        "check whether they slip, and their encoders",
    ),
    Mistake.WORLD_AXES: (
        "give their twist in the world's axes, by {other}",
        "have the driver give it in the axes of child_frame_id, as nav_msgs/Odometry asks",
    ),
}


class PairChecks:
    def __init__(self, paths: Mapping[str, Path], history: History) -> None:
        self._paths, self._history = paths, history
        self._pairs: dict[tuple[str, str], Check] = {}
        self._differing: set[tuple[str, str]] = set()

    def findings(self, now_ns: int) -> Iterator[Finding]:
        """Yield what each source of dead reckoning shows beside each other source."""
        for one in self._paths.values():
            for other in self._paths.values():
                if one.witness.kind.value > other.witness.kind.value:
                    key = one.witness.model, other.witness.model
                    check = self._pairs.setdefault(key, Check(longest_pause_ns=_PAIR_PAUSE_NS))
                    check.run(partial(self._of_pair, one, other), now_ns)
        yield from (each.finding for each in self._pairs.values())

    def _of_pair(self, one: Path, other: Path) -> Finding:
        now_ns, key = self._history.newest_ns, (one.witness.model, other.witness.model)
        for window_ns in WINDOWS_NS:
            found = signature_of(one, other, now_ns - window_ns)
            if found is Passed.YES or (isinstance(found, Signature) and found.is_simple):
                break
        self._differing.discard(key)
        if not isinstance(found, Signature):
            return found
        self._differing.add(key)
        longer = signature_of(one, other, now_ns - WHOLE_NS)
        if isinstance(longer, Signature) and longer.mistake is found.mistake:
            found = longer
        if found.mistake is Mistake.FACTOR:
            return self._of_two_sides(one, other, found)
        ours, theirs = one.witness, other.witness
        is_outvoted = sum(key[0] in each for each in self._differing) > 1 and one.was_fused_lately()
        if (
            ours.kind is not Kind.TWIST
            or self._is_borne_out(one, other)
            or not (found.is_simple or is_outvoted)
        ):
            return Passed.UNDECIDED
        what, cure = _TWISTS[found.mistake]
        message = f"{ours.called} {what.format(other=theirs.called)}; {cure}"
        return Diagnosis("twist", message, (ours.source,))

    def _of_two_sides(self, one: Path, other: Path, found: Signature) -> Finding:
        ours, theirs = one.witness, other.witness
        is_turn = abs(cmath.phase(found.factor)) > GROSS_TURN
        if self._is_borne_out(one, other, is_turn):
            return self._of_other(one, other, found)
        if self._is_borne_out(other, one, is_turn) or self._broke_away(one) > self._broke_away(
            other
        ):
            return of_factor(ours, found.factor, theirs)
        if (odds := self._odds_against(one, found)) > AHEAD:
            return of_factor(ours, found.factor, theirs)
        if odds < -DECISIVE:
            return self._of_other(one, other, found)
        message = (
            f"the motion by {ours.called} is {differing(found.factor)} that by {theirs.called},"
            " and nothing shows which is right; speed up and slow down, so that the IMU can tell"
        )
        return Diagnosis("sources_disagree", message, (ours.source, theirs.source))

    def _broke_away(self, path: Path) -> bool:
        """Tell whether the filter has rejected a source since a sudden change of its own."""
        latest = self._history.latest
        record = latest.sources.get(path.witness.model) if latest else None
        found = record.status.standing.contradiction if record else None
        return found is not None and found.is_sudden

    def _of_other(self, one: Path, other: Path, found: Signature) -> Finding:
        """On a steady curve, a sensor that is off to one side also goes faster or slower."""
        lever = lever_of(one, other, found.since_ns)
        if lever is not None and abs(lever) < 2.0 * ANY_LEVER:
            return Passed.UNDECIDED
        return of_factor(other.witness, 1.0 / found.factor, one.witness)

    def _is_borne_out(self, path: Path, against: Path, is_turn: bool = False) -> bool:
        """Tell whether a third source agrees with one side, and none with the other.

        Positions alone agree with a path however that is turned.
        """

        def allies(side: Path) -> int:
            name, pair = side.witness.model, {path.witness.model, against.witness.model}
            return sum(
                check.latest is Passed.YES
                for key, check in self._pairs.items()
                if name in key and set(key) != pair
                if self._paths[key[1]].witness.shows_heading or not is_turn
            )

        return allies(path) > 0 == allies(against)

    def _odds_against(self, path: Path, found: Signature) -> float:
        """Return twice the log-odds, by the accelerometer, that the factor is this path's."""
        gravity = (0.0, 0.0, -self._history.config.gravity)
        fit = inertial_fit(path.since(found.since_ns), gravity, _USUAL_LEVER)
        if fit is None:
            return 0.0
        odds = fit.against_factor(1.0) - fit.against_factor(found.factor)
        return odds if odds > 0.0 or fit.shows_factor else 0.0
