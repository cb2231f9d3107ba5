"""Markdown tables."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

BOUND = ("outside the bound, %", "bound over error")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def cell(value: float, digits: int, most: float = math.inf, least: float = -math.inf) -> str:
    """Return one figure, in bold if it misses its target. NaN is a dash, and meets no target."""
    if np.isnan(value):
        return judged("–", (least, most) == (-math.inf, math.inf))
    return judged(f"{value:.{digits}f}", least <= value <= most)


def judged(text: str, met: object) -> str:
    return text if met else f"**{text} (missed)**"


def geometric_mean(rows: Sequence[Sequence[float]]) -> np.ndarray:
    return np.exp(np.nanmean(np.log(rows), axis=0))


def mean_bound(runs: Sequence[tuple[float, float]]) -> tuple[float, float]:
    """Return the mean share outside the bound, and the median of its ratio to the error."""
    return float(np.mean(runs, axis=0)[0]), float(np.median(runs, axis=0)[1])


def bound_cells(
    outside: float, ratio: float, most_outside: float = 1.0, most_ratio: float = math.inf
) -> list[str]:
    """Return the cells under `BOUND`."""
    return [cell(100.0 * outside, 1, 100.0 * most_outside), cell(ratio, 1, most_ratio)]
