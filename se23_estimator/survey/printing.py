"""`se23 print-tags`: pages of tags at an exact size. Lengths here are millimetres."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path as Outline

from ..core.errors import InputError
from ..core.geometry.rotation import Array
from ..core.parameters import updated
from ..files.staging import staged
from ..files.tag_maps import checked_size
from ..vision.settings import TagSettings
from ..vision.tag_finders import picture_of

PAPERS = {
    "a4": (210.0, 297.0), "letter": (215.9, 279.4), "a3": (297.0, 420.0), "tabloid": (279.4, 431.8),
    "a2": (420.0, 594.0), "a1": (594.0, 841.0), "a0": (841.0, 1189.0),
}  # fmt: skip

_MOST = 2000
_UNPRINTABLE, _LABEL, _FOOT, _RULER, _NARROWEST = 6.0, 7.0, 30.0, 100.0, 45.0


def print_tags(path: Path, ids: str, size_m: float, paper: str, family: str) -> int:
    """Return the number of pages. Each tag has a white margin of one cell."""
    family, size = (
        updated(TagSettings(), {"family": family}).family,
        1e3 * checked_size(size_m, "--tag-size"),
    )
    pictures = {key: picture_of(family, key) for key in ids_in(ids)}
    margin = size / len(next(iter(pictures.values())))
    places = _places(size, margin, paper)
    if not places:
        fitting = next((name for name in PAPERS if _places(size, margin, name)), None)
        cure = f"give --paper {fitting}" if fitting else "no paper here is large enough"
        raise InputError(f"a tag of {size:g} mm and its white margin do not fit on {paper}; {cure}")
    keys = list(pictures)
    starts = range(0, len(keys), len(places))
    with staged(path.parent, [path.name]) as scratch, PdfPages(scratch / path.name) as pages:
        for start in starts:
            figure, axes = _page(paper, size)
            for key, (left, bottom) in zip(keys[start:], places, strict=False):
                axes.add_patch(_black_cells(pictures[key], left, bottom, size))
                label = f"↑  {family.removeprefix('apriltag_')}   id {key}   {size:g} mm"
                axes.text(
                    left + 0.5 * size, bottom - margin - 1.0, label, ha="center", va="top", size=7
                )
            pages.savefig(figure)
    return len(starts)


def ids_in(text: str) -> list[int]:
    ids: dict[int, None] = {}
    for part in text.split(","):
        found = re.fullmatch(r"\s*([0-9]{1,6})\s*(?:[-–]\s*([0-9]{1,6})\s*)?", part)
        span = range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0)
        if not 0 < len(span) <= _MOST - len(ids):
            raise InputError(
                f"--ids takes up to {_MOST} ids, as in 0-39 or 3,7,10-12, not {part!r}"
            )
        ids.update(dict.fromkeys(span))
    return list(ids)


def _places(size: float, margin: float, paper: str) -> list[tuple[float, float]]:
    """Return the lower left corners of the black squares on a page, in reading order."""
    width, height = PAPERS[paper]
    across, down = max(size + 2.0 * margin, _NARROWEST), size + 2.0 * margin + _LABEL
    edge = max(_UNPRINTABLE - margin, 0.0)
    columns, rows = (
        int((width - 2.0 * edge + 1e-6) // across),
        int((height - _FOOT - _UNPRINTABLE) // down),
    )
    left, top = 0.5 * (width - columns * across + across - size), height - _UNPRINTABLE - margin
    return [(left + c * across, top - r * down - size) for r in range(rows) for c in range(columns)]


def _page(paper: str, size: float) -> tuple[Figure, Any]:
    width, height = PAPERS[paper]
    figure = Figure(figsize=(width / 25.4, height / 25.4))
    axes = figure.add_axes((0.0, 0.0, 1.0, 1.0), xlim=(0.0, width), ylim=(0.0, height))
    axes.set_axis_off()
    left, marks = 0.5 * (width - _RULER), np.arange(_RULER + 1.0)
    axes.vlines(
        left + marks, 20.0, 21.5 + (marks % 5 == 0) + 1.5 * (marks % 10 == 0), "black", lw=0.4
    )
    for mark in range(0, int(_RULER) + 1, 10):
        axes.text(left + mark, 19.0, str(mark), ha="center", va="top", size=6)
    note = f"Print at 100%. This ruler must be {_RULER:g} mm, and a black square {size:g} mm."
    axes.text(0.5 * width, 14.0, note, ha="center", va="top", size=7)
    return figure, axes


def _black_cells(picture: Array, left: float, bottom: float, size: float) -> PathPatch:
    """Return a tag's black cells as one outline, so that no viewer shows seams between them."""
    rows, columns = np.nonzero(picture[::-1] == 0)
    square = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    cells = (np.column_stack([columns, rows])[:, None] + square) * size / len(picture)
    outline = Outline.make_compound_path_from_polys(cells + np.array([left, bottom]))
    return PathPatch(outline, facecolor="black", edgecolor="none", linewidth=0.0, snap=False)
