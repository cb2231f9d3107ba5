"""Markdown tables."""

from collections.abc import Iterable, Sequence

import numpy as np


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def figures(values: Iterable[float], digits: int | Sequence[int] = 2) -> str:
    """Join numbers with commas, with a dash for one that cannot be measured."""
    values = list(values)
    places = [digits] * len(values) if isinstance(digits, int) else digits
    return ", ".join(
        "–" if np.isnan(value) else f"{value:.{place}f}"
        for value, place in zip(values, places, strict=True)
    )


def judged(text: str, met: object) -> str:
    return text if met else f"**{text} (missed)**"


def geometric_mean(rows: Sequence[Sequence[float]]) -> np.ndarray:
    return np.exp(np.nanmean(np.log(rows), axis=0))


def mean_bound_text(runs: Sequence[tuple[float, float]]) -> str:
    return bound_text(float(np.mean(runs, axis=0)[0]), float(np.median(runs, axis=0)[1]))


def bound_text(outside: float, ratio: float) -> str:
    """Give the share of samples outside the bound, and its median over the error."""
    return f"{100.0 * outside:.1f}%, {ratio:.1f} ×"
