"""The report of a survey: the verdict, what to do, the map drawn, and each tag's figures."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..core.geometry import rotation as rot
from ..evaluation import page
from ..evaluation.calibration_figures import calibration_rows
from ..maps.tags import named
from .findings import weak_tags
from .surveying import Survey

_MOST_LABELLED = 150


def render_report(survey: Survey, summary: dict[str, Any], name: str, lines: list[str]) -> str:
    warnings = summary["warnings"]
    grade, headline = "good", "Every tag is well tied in, and the camera is calibrated."
    if diagnosis := summary["diagnosis"]:
        grade, headline = "poor", f"Survey again: {diagnosis['message'].partition('; ')[0]}."
    elif "poor_fit" in warnings:
        grade, headline = "poor", "Do not use this map: the pictures do not fit it."
    elif warnings:
        things = "one thing needs" if len(warnings) == 1 else f"{len(warnings)} things need"
        grade, headline = "fair", f"The map is made, but {things} your attention."
    origin = "The origin is the datum in calibration.yaml."
    if survey.anchors:
        origin = f"The origin and the heading come from tag {named(survey.anchors)}; z points up."
    header = ("Tag", "Seen", "Position (m)", "Deviation", "Misfit", "Tied in")
    quantities = ("Quantity", "Estimate", "Standard deviation", "Finding")
    parts = [
        page.advice(warnings, {}) if warnings else "",
        page.heading("The map"),
        page.picture("The tags, each with the way it faces, and the path", _plan(survey)),
        page.picture("Each tag's misfit, and how well it is known", _bars(survey)),
        *_stretches(survey),
        page.heading("Calibration"),
        page.table(quantities, calibration_rows(survey.calibration)),
        page.folded("Every tag", page.table(header, _rows(survey))),
    ]
    return page.page(f"Survey of {name}", page.Verdict(grade, [headline, *lines, origin]), parts)


def _stretches(survey: Survey) -> list[str]:
    header = "Time (s)", "From tag", "To tag", "Length (m)", "Bridged by", "Tied to (m)", "Finding"
    rows = [
        [
            f"{each.start_s:.0f} to {each.end_s:.0f}",
            str(each.from_tag),
            str(each.to_tag),
            f"{each.length:.1f}",
            ", ".join(each.bridged_by) or "the IMU alone",
            f"{each.stddev:.3f}",
            "contradicted" if each.is_contradicted else "agrees",
        ]
        for each in survey.stretches
    ]
    return [page.heading("Stretches with no tag in view"), page.table(header, rows)] * bool(rows)


def _rows(survey: Survey) -> list[list[str]]:
    weak = set(weak_tags(survey))
    return [
        [
            str(key),
            f"{each.sightings:,} times",
            ", ".join(f"{value:.3f}" for value in each.tag.map_T_tag.position),
            f"{1e3 * each.tag.position_stddev:.1f} mm,"
            f" {math.degrees(each.tag.rotation_stddev):.2f}°",
            f"{each.misfit:.2f} px",
            "two poses fit" if each.has_rival else "weakly" if key in weak else "well",
        ]
        for key, each in survey.found.items()
    ]


def _colours(survey: Survey) -> list[str]:
    weak = set(weak_tags(survey))
    return ["tab:orange" if key in weak else "tab:green" for key in survey.found]


def _plan(survey: Survey) -> Figure:
    figure = Figure(figsize=(11, 5.5), constrained_layout=True)
    poses = [each.tag.map_T_tag for each in survey.found.values()]
    places = np.array([pose.position for pose in poses])
    reach = 0.04 * np.ptp(np.vstack([places, survey.path.positions]), axis=0).max()
    tips = places + reach * np.array([rot.rotate(pose.q_xyzw, (0, 0, 1)) for pose in poses])
    panels: Any = figure.subplots(1, 2)
    for axes, up, title in zip(panels, (1, 2), ("from above", "from the side"), strict=True):
        axes.plot(*survey.path.positions[:, [0, up]].T, color="tab:blue", linewidth=0.7)
        axes.plot(
            *np.stack([places, tips])[:, :, [0, up]].transpose(2, 0, 1), color="grey", linewidth=1
        )
        axes.scatter(*places[:, [0, up]].T, c=_colours(survey), marker="s", s=25, zorder=3)
        for key, place in zip(
            survey.found, places[: _MOST_LABELLED * (len(places) <= _MOST_LABELLED)], strict=False
        ):
            axes.annotate(key, place[[0, up]], (4, 4), textcoords="offset points", fontsize=7)
        axes.set(xlabel="x (m)", ylabel=f"{'xyz'[up]} (m)", title=title)
        axes.set_aspect("equal", "datalim")
        axes.grid(alpha=0.3)
    figure.supxlabel("blue: the path; green: well tied in; orange: weakly", fontsize=9)
    return figure


def _bars(survey: Survey) -> Figure:
    figure, found = Figure(figsize=(11, 4), constrained_layout=True), survey.found.values()
    panels: Any = figure.subplots(2, 1, sharex=True)
    columns = {
        "misfit (px)": [each.misfit for each in found],
        "deviation (mm)": [1e3 * each.tag.position_stddev for each in found],
    }
    for axes, (label, values) in zip(panels, columns.items(), strict=True):
        axes.bar(range(len(values)), values, color=_colours(survey))
        axes.set_ylabel(label)
        axes.grid(alpha=0.3, axis="y")
    every = math.ceil(len(found) / 45)
    panels[1].set_xticks(range(0, len(found), every), list(survey.found)[::every], fontsize=8)
    panels[1].set_xlabel("tag")
    return figure
