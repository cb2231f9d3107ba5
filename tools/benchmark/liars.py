"""Ordinary robots of which one source has a fault that is drawn at random."""

from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

from scenes.liars import Outcome, liar, outcome_of
from scenes.lies import KINDS

from .scenarios import Data
from .tables import judged, table

SEEDS = range(5360, 5480)
"""Nothing was developed on these."""


class _Robot(NamedTuple):
    kind: str
    faulty: str
    sound: Outcome
    told: Outcome
    worst_if_left_out: float
    """NaN for a fault that lasts."""

    @property
    def is_misblamed(self) -> bool:
        """A diagnosis that names two sides blames neither, if the faulty one is among them."""
        return any(self.faulty not in sources for _, sources in self.told.diagnoses)


def _robot(seed: int) -> _Robot:
    robot = liar(seed)
    sound, told = outcome_of(robot, robot.streams), outcome_of(robot, robot.told())
    passes = np.isfinite(robot.fault.end_s)
    worst = outcome_of(robot, robot.without_the_lies()).worst_m if passes else np.nan
    return _Robot(robot.fault.kind, robot.faulty, sound, told, worst)


def _row(label: str, robots: list[_Robot]) -> list[object]:
    ratios = np.array([each.told.worst_m / each.worst_if_left_out for each in robots])
    ratios = ratios[np.isfinite(ratios)]
    share = 100.0 * np.mean([each.told.misleading for each in robots])
    return [
        label,
        len(robots),
        judged(f"{share:.2f}", share <= 0.5),
        sum(each.is_misblamed for each in robots),
        sum(each.told.false_calibration > each.sound.false_calibration for each in robots),
        len(ratios),
        judged(str(over := int((ratios > 2.0).sum())), not over),
        f"{np.median(ratios):.2f}" if len(ratios) else "–",
    ]


def measure(_: Data) -> str:
    with ProcessPoolExecutor() as pool:
        robots = list(pool.map(_robot, SEEDS))
    kinds = {kind: [each for each in robots if each.kind == kind] for kind in KINDS}
    rows = [_row(kind, group) for kind, group in kinds.items() if group] + [_row("all", robots)]
    header = [
        *("fault", "robots", "trusted and outside a bound, %", "a sound source blamed"),
        *("a false calibration", "passing faults", "of those, over 2 ×", "median ratio"),
    ]
    sound = [each.sound for each in robots]
    without = [
        ["robots with a diagnosis", sum(bool(each.diagnoses) for each in sound)],
        ["robots with a false calibration", sum(each.false_calibration for each in sound)],
        ["trusted and outside a bound, %", f"{100 * np.mean([e.misleading for e in sound]):.2f}"],
        ["trusted, %", f"{100 * np.mean([each.trusted for each in sound]):.0f}"],
    ]
    return f"{table(header, rows)}\n\n{table(['the same robots with no fault', ''], without)}"
