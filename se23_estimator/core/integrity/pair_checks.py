"""Dead reckoning against each other source: which of the two has a gross mistake.

Two paths that differ by a factor are two sides. A third source votes, or else the IMU. Where
neither can, both are named and neither is cured.
"""

import cmath
from collections.abc import Iterable, Mapping
from itertools import product

from ..fusion.history import History
from ..types import Diagnosis
from .factors import AHEAD, ANY_LEVER, DECISIVE, WHOLE_NS, WINDOWS_NS, differing, of_factor
from .finding import Finding, Passed
from .inertial_fit import inertial_fit
from .paths import Kind, Path
from .signatures import GROSS_TURN, Mistake, Signature, lever_of, signature_of

_PAUSE_NS, _USUAL_LEVER = 1_900_000_000, 0.1

_Pair = tuple[str, str]
"""The models' names: the one that reckons, and the other."""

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
        self._latest: dict[_Pair, Signature | Passed] = {}
        self._found: dict[_Pair, Finding] = {}
        self._due_ns = 0

    def findings(self, now_ns: int) -> Iterable[Finding]:
        """Return what each pair has last shown. All are compared before any is judged."""
        if now_ns >= self._due_ns:
            paths, self._due_ns = self._paths, now_ns + _PAUSE_NS
            self._latest = {
                (a, b): self._signature(paths[a], paths[b])
                for a, b in product(paths, paths)
                if paths[a].witness.kind.value > paths[b].witness.kind.value
            }
            for (a, b), found in self._latest.items():
                if isinstance(found, Signature):
                    finding = self._judged(paths[a], paths[b], found)
                else:
                    finding = found
                if finding is not Passed.UNDECIDED:
                    self._found[a, b] = finding
        return self._found.values()

    def _signature(self, one: Path, other: Path) -> Signature | Passed:
        now_ns = self._history.newest_ns
        for window_ns in WINDOWS_NS:
            found = signature_of(one, other, now_ns - window_ns)
            if found is Passed.YES or (isinstance(found, Signature) and found.is_simple):
                break
        if not isinstance(found, Signature):
            return found
        longer = signature_of(one, other, now_ns - WHOLE_NS)
        return (
            longer if isinstance(longer, Signature) and longer.mistake is found.mistake else found
        )

    def _judged(self, one: Path, other: Path, found: Signature) -> Finding:
        if found.mistake is Mistake.FACTOR:
            return self._of_two_sides(one, other, found)
        ours, theirs = one.witness, other.witness
        differing_pairs = (k for k, each in self._latest.items() if isinstance(each, Signature))
        is_outvoted = sum(ours.model in k for k in differing_pairs) > 1 and one.was_fused_lately()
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
        broke_away = self._broke_away(one) and not self._broke_away(other)
        if broke_away or self._is_borne_out(other, one, is_turn):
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
        """Return a diagnosis of the other path's factor, unless a lever arm could explain that.

        On a steady curve, a sensor that is off to one side also goes faster or slower.
        """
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
                found is Passed.YES
                for key, found in self._latest.items()
                if name in key and set(key) != pair
                if self._paths[key[1]].witness.shows_heading or not is_turn
            )

        return allies(path) > 0 and not allies(against)

    def _odds_against(self, path: Path, found: Signature) -> float:
        """Return twice the log-odds, by the accelerometer, that the factor is this path's."""
        gravity = (0.0, 0.0, -self._history.config.gravity)
        fit = inertial_fit(path.since(found.since_ns), gravity, _USUAL_LEVER)
        if fit is None:
            return 0.0
        odds = fit.against_factor(1.0) - fit.against_factor(found.factor)
        return odds if odds > 0.0 or fit.shows_factor else 0.0
