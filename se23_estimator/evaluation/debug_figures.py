"""The figures to debug a robot from: where, when, and by how much each source was off."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Patch
from scipy.special import chdtri

from ..core.geometry.pose import IDENTITY
from ..core.geometry.rotation import Array
from .errors import Comparison
from .offline import Run
from .source_log import Episode, Fate, Samples

_COLOURS = {
    Fate.FUSED: "#66bb6a",
    Fate.GATED: "#d32f2f",
    Fate.LEFT_OUT: "#8e24aa",
    Fate.SILENT: "#9e9e9e",
}
_UNTRUSTED, _WARNING = "#ef6c00", "#f9a825"
_FIX_COLOURS = ("#00897b", "#6d4c41", "#3949ab", "#7cb342")
_CIRCLES, _LABELLED_EPISODES, _LABELLED_POINTS, _MOST_POINTS = 40, 3, 60, 20_000


class _Course(NamedTuple):
    """A run, in seconds from its first estimate."""

    seconds: Array
    samples: dict[str, Samples]
    episodes: dict[str, list[Episode]]


def debug_figures(run: Run, comparison: Comparison | None) -> Iterator[tuple[str, Figure]]:
    """Yield each with its caption. The truth is drawn in the estimate's frame."""
    course = _course_of(run)
    yield "From above", _from_above(run, course, comparison)
    yield "Each source, warning and jump in time", _timeline(run, course)


def residual_figures(run: Run) -> Iterator[tuple[str, Figure]]:
    course = _course_of(run)
    tested = {name: each for name, each in course.samples.items() if np.isfinite(each.nis).any()}
    if tested:
        caption = "Each source's residuals over their gate: the root of the NIS over its limit"
        yield caption, _residuals(tested, course.seconds[-1])


def _course_of(run: Run) -> _Course:
    stamps_ns = run.recording.stamps_ns
    seconds, samples = (
        (stamps_ns - stamps_ns[0]) * 1e-9,
        run.recorder.sources.samples(int(stamps_ns[0])),
    )
    episodes = {name: each.episodes(seconds.max()) for name, each in samples.items()}
    for name, channel in run.estimator.channels.items():
        if name in episodes and not channel.message_types:  # A standstill ends with no fault.
            episodes[name] = [each for each in episodes[name] if each.fate is Fate.FUSED]
    for name, source in run.estimator.config.sources.items():
        if source.enabled:
            episodes.setdefault(name, [Episode(Fate.SILENT, 0.0, seconds.max())])
    return _Course(seconds, samples, episodes)


def _from_above(run: Run, course: _Course, comparison: Comparison | None) -> Figure:
    figure = Figure(figsize=(11, 3.9), constrained_layout=True)
    axes, recording = figure.subplots(), run.recording
    places = recording.columns("px", 2)
    if comparison is not None:
        back = comparison.alignment.inverse() if comparison.alignment else IDENTITY
        truth = back.apply(comparison.truth.positions)
        axes.plot(*truth[:, :2].T, color="black", linewidth=0.8, linestyle=":", label="truth")
    axes.plot(*places.T, color="tab:blue", linewidth=1.2, label="estimate")
    if not recording.trusted.all():
        untrusted = np.where(recording.trusted[:, None], np.nan, places)
        axes.plot(*untrusted.T, color=_UNTRUSTED, linewidth=1.8, label="not trusted")
    axes.plot(*places[0], "o", color="tab:blue", markerfacecolor="white", label="start")
    _draw_episodes(axes, course, places)
    _draw_map(axes, run)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", adjustable="datalim")
    _draw_fixes(axes, run, places)
    _draw_bound(axes, places, recording.columns("bound_h", 1)[:, 0])
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0), frameon=False, fontsize=9)
    return figure


def _draw_episodes(axes: Any, course: _Course, places: Array) -> None:
    """Mark where some source was not fused, and name the longest such stretches."""
    faults = [
        (name, each)
        for name, own in course.episodes.items()
        for each in own
        if each.fate is not Fate.FUSED and name in course.samples
    ]
    covered = np.zeros((len(Fate), len(places)), dtype=bool)
    for _, (fate, *span) in faults:
        first, last = course.seconds.searchsorted(span)
        covered[fate, first : last + 2] = True
    for fate in Fate:
        if covered[fate].any():
            line = np.where(covered[fate, :, None], places, np.nan).T
            style = {"linewidth": 7, "alpha": 0.45, "solid_capstyle": "round", "zorder": 1}
            axes.plot(*line, color=_COLOURS[fate], label=f"a source {_words(fate)}", **style)
    faults.sort(key=lambda each: each[1].start_s - each[1].end_s)
    for rank, (name, (fate, start_s, end_s)) in enumerate(faults[:_LABELLED_EPISODES]):
        axes.annotate(
            _plain(f"{name} {_words(fate)}, {start_s:.1f} to {end_s:.1f} s"),
            places[min(int(course.seconds.searchsorted(start_s)), len(places) - 1)],
            (0.01, 0.94 - 0.08 * rank),
            textcoords="axes fraction",
            fontsize=9,
            bbox={"facecolor": "white", "edgecolor": _COLOURS[fate], "pad": 2},
            arrowprops={"arrowstyle": "->", "color": _COLOURS[fate], "relpos": (1.0, 0.5)},
        )


def _draw_map(axes: Any, run: Run) -> None:
    estimator = run.estimator
    tags = {key: tag.map_T_tag.position for key, tag in {**run.tags, **estimator.tags()}.items()}
    anchors = {k: v for c in estimator.channels.values() for k, v in c.driver.beacons().items()}
    points = {} if tags and not estimator.config.map_file else estimator.map.by_id()
    kinds = ("tags", "s", tags), ("anchors", "^", anchors), ("landmarks", ".", points)
    for label, marker, own in kinds:
        if not own:
            continue
        places = estimator.map_T_own().apply(np.array(list(own.values())))[:, :2]
        shown = places[:: len(places) // _MOST_POINTS + 1]
        axes.plot(*shown.T, marker, color="#2e7d32", markersize=5, label=label)
        if label != "landmarks" and len(own) <= _LABELLED_POINTS:
            for key, place in zip(own, places, strict=True):
                axes.annotate(str(key), place, (4, 3), textcoords="offset points", fontsize=7)


def _draw_fixes(axes: Any, run: Run, places: Array) -> None:
    """Draw each source's fixes, with a cross for those that were not fused.

    A fix that is further off than the path is wide would shrink the view, and is left out.
    """
    low, high = places.min(axis=0), places.max(axis=0)
    reach, gated = max(float((high - low).max()), 1.0), [np.empty((0, 2))]
    for colour, (name, rows) in zip(cycle(_FIX_COLOURS), run.recorder.sources.fixes().items()):
        rows = rows[((rows[:, :2] > low - reach) & (rows[:, :2] < high + reach)).all(axis=1)]
        axes.plot(
            *rows[:, :2].T,
            ".",
            color=colour,
            markersize=4,
            zorder=1.5,
            label=_plain(f"{name}: fixes"),
        )
        gated.append(rows[rows[:, 3] == 0.0, :2])
    if len(refused := np.vstack(gated)):
        axes.plot(*refused.T, "x", color=_COLOURS[Fate.GATED], markersize=4, label="not fused")


def _draw_bound(axes: Any, places: Array, bounds: Array) -> None:
    rows = np.linspace(0, len(places) - 1, _CIRCLES).astype(int)
    if not len(rows := rows[np.isfinite(bounds[rows]) & (bounds[rows] > 0.0)]):
        return
    style: dict[str, Any] = {"linewidth": 0.6, "alpha": 0.45}
    circles = map(Circle, places[rows], bounds[rows])
    axes.add_collection(
        PatchCollection(circles, facecolor="none", edgecolor="tab:blue", **style), autolim=False
    )
    axes.plot(
        [], [], "o", markerfacecolor="none", color="tab:blue", label="horizontal bound", **style
    )


def _timeline(run: Run, course: _Course) -> Figure:
    zero_ns, end_s = int(run.recording.stamps_ns[0]), course.seconds.max()
    warnings, jumps = run.recorder.sources.warnings(zero_ns), run.recorder.sources.jumps(zero_ns)
    labels = [
        *course.episodes,
        "pose not trusted",
        *["pose jumped"] * bool(len(jumps)),
        *(f"warning {cause}" for cause in warnings),
    ]
    figure = Figure(figsize=(11, 0.75 + 0.21 * len(labels)), constrained_layout=True)
    axes = figure.subplots()

    def bars(row: int, spans: Any, colour: str) -> None:
        """Draw spans in a row of the timeline, with an edge so that a single sample shows."""
        lengths = [(start_s, until_s - start_s) for start_s, until_s in spans]
        axes.broken_barh(lengths, (row - 0.35, 0.7), color=colour, linewidth=0.7)

    for row, own in enumerate(course.episodes.values()):
        for fate in Fate:
            bars(row, [each[1:] for each in own if each.fate is fate], _COLOURS[fate])
    row = len(course.episodes)
    edges = np.flatnonzero(np.diff(~run.recording.trusted, prepend=False, append=False))
    bars(row, np.append(course.seconds, end_s)[edges].reshape(-1, 2), _UNTRUSTED)
    if len(jumps):
        row += 1
        axes.plot(jumps, np.full(len(jumps), row), "D", color="black", markersize=4)
    for own_row, seconds in enumerate(warnings.values(), row + 1):
        bars(own_row, _spans(seconds.clip(0.0, end_s)), _WARNING)
    axes.set_yticks(range(len(labels)))
    axes.set_yticklabels(map(_plain, labels), fontsize=9)
    axes.set(xlim=(0.0, end_s or 1.0), ylim=(len(labels) - 0.5, -0.5), xlabel="time (s)")
    axes.grid(axis="x", alpha=0.3)
    handles = [Patch(color=colour, label=_words(fate)) for fate, colour in _COLOURS.items()]
    axes.legend(
        handles=handles, loc="upper left", bbox_to_anchor=(1.0, 1.1), frameon=False, fontsize=9
    )
    return figure


def _residuals(samples: dict[str, Samples], end_s: float) -> Figure:
    figure = Figure(figsize=(11, 0.5 + 1.3 * len(samples)), constrained_layout=True)
    panels: Any = figure.subplots(len(samples), sharex=True, squeeze=False)
    for axes, (name, own) in zip(panels.flat, samples.items(), strict=True):
        ratios = np.sqrt(np.maximum(own.nis / chdtri(own.dof, own.false_alarms), 1e-4))
        for fate in (Fate.FUSED, Fate.GATED):
            chosen = own.fates == fate
            axes.plot(own.seconds[chosen], ratios[chosen], ".", color=_COLOURS[fate], markersize=2)
        axes.axhline(1.0, color="black", linewidth=0.8)
        axes.set(yscale="log", xlim=(0.0, end_s or 1.0))
        axes.set_title(_plain(name), fontsize=9, loc="left")
        axes.grid(alpha=0.3)
    panels[-1, 0].set_xlabel("time (s)")
    return figure


def _spans(seconds: Array) -> Array:
    """Join the times at which a warning was raised, where they are under 2 s apart."""
    breaks = np.flatnonzero(np.abs(np.diff(seconds)) > 2.0)
    return np.column_stack([seconds[np.append(0, breaks + 1)], seconds[np.append(breaks, -1)]])


def _words(fate: Fate) -> str:
    return fate.name.lower().replace("_", " ")


def _plain(text: str) -> str:
    """Keep matplotlib from reading a user's name as mathematics, or hiding it from a legend."""
    return text.replace("$", r"\$").replace("_", "\u200b_", text.startswith("_"))
