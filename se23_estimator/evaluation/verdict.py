"""How a run went, in plain words."""

from typing import Any

import numpy as np

from .errors import in_own_frame
from .offline import Run
from .page import Verdict
from .recording import consistency
from .summary import error_lines

_FAULTS = {"diverged", "outside_funnel", "breakdown", "gravity_direction"}
"""With one of these warnings, the estimate means nothing."""

_OVERCONFIDENT = 9.0
"""A mean squared error over variance: the errors are three times what the filter claims."""


def verdict_of(run: Run, summary: dict[str, Any]) -> Verdict:
    shares, warnings = summary["health"]["share_of_time"], summary["warnings"]
    fixed = shares.get("tracking", 0.0) + shares.get("converging", 0.0)
    other_frame = summary["errors_if_aligned"] is not None
    excess = _excess(run, other_frame)
    heard = [each for each in run.estimator.channels.values() if each.samples and each.topic]
    placing = [each for each in heard if "position" in (each.driver.provides or ())]
    names = [
        f"source {c.name!r}" if c.is_named else f"measured {c.driver.samples}" for c in placing
    ]
    fixes = " and ".join(
        ["landmarks"] * bool(run.estimator.features.channel.samples or not names) + names
    )
    fixes = fixes[0].upper() + fixes[1:]
    lines = [
        f"{fixes} fixed the pose for {fixed:.0%} of the {summary['duration_s']:.0f} s.",
        *_claim(run),
        *_bound(summary),
        *error_lines(summary),
    ]
    if diagnosis := summary["diagnosis"]:
        headline = f"Do not trust this run: {diagnosis['message'].partition('; ')[0]}."
        return Verdict("poor", [headline, *lines])
    if _FAULTS & warnings.keys():
        return Verdict("poor", ["Do not trust this run: an input or a setting is wrong.", *lines])
    if excess > _OVERCONFIDENT:
        headline = f"Do not trust this run: its errors are {excess**0.5:.0f} times what it claims."
        return Verdict("poor", [headline, *lines])
    if not fixed and len(heard) > len(placing):
        return Verdict(
            "fair", ["This run is dead reckoning, whose error grows as it goes.", *lines]
        )
    if fixed < 0.5 < run.recorder.fusing / sum(run.recorder.states.values()):
        headline = "The filter tracked, mostly on too few landmarks at a time to fix the pose."
        return Verdict("fair", [headline, *lines])
    is_bounded = summary["bound"] is not None and summary["bound"]["share_under_limit"] > 0.5
    if fixed < 0.5 and is_bounded and len(heard) > len(placing):
        return Verdict("fair", ["The filter tracked, mostly by dead reckoning.", *lines])
    if fixed < 0.5:
        return Verdict("poor", ["For most of this run, nothing fixed the pose.", *lines])
    if other_frame and not summary["surveyed_map"]:
        offset = _length(summary["errors"]["position_m"])
        headline = f"The estimate is {offset} off the truth, by one rigid transform."
        return Verdict("poor", [headline, *lines])
    if other_frame:
        headline = "The filter tracked, in a frame that is not the truth's, so errors are aligned."
        return Verdict("fair", [headline, *lines])
    if warnings:
        things = "one thing needs" if len(warnings) == 1 else f"{len(warnings)} things need"
        return Verdict("fair", [f"The filter tracked, but {things} your attention.", *lines])
    if fixed < 0.9:
        return Verdict("fair", ["The filter tracked, with gaps in the landmarks.", *lines])
    return Verdict("good", ["The filter tracked, and found nothing wrong.", *lines])


def _claim(run: Run) -> list[str]:
    position, attitude = (
        float(np.median(np.linalg.norm(run.recording.columns(first), axis=1)))
        for first in ("sd_px", "sd_rx")
    )
    claim = f"{np.degrees(attitude):.2f}° and {_length(position)}"
    return [f"By its own covariance, its typical error is {claim}."] if position else []


def _bound(summary: dict[str, Any]) -> list[str]:
    if (bound := summary["bound"]) is None:
        return []
    given, outside = summary["parameters"], bound["share_outside"]
    limits = f"limit of {given['position_alert_limit']:g} m"
    if given["horizontal_alert_limit"] or given["vertical_alert_limit"]:
        limits = "limits"
    line = (
        f"The bound on its true error is typically {_length(bound['median_m'])}"
        f" ({_length(bound['median_horizontal_m'])} horizontally), and under the alert {limits}"
        f" for {bound['share_under_limit']:.0%} of the time."
    )
    return [line if outside is None else f"{line} The truth was outside it for {outside:.1%}."]


def _length(metres: float) -> str:
    return f"{100.0 * metres:.1f} cm" if metres < 1.0 else f"{metres:.1f} m"


def _excess(run: Run, other_frame: bool) -> float:
    """Return the larger mean squared error over variance, where there is truth to tell."""
    comparison = run.comparison
    if other_frame and run.truth is not None:
        comparison = in_own_frame(run.recording.trajectory, run.truth)
    if comparison is None or comparison.alignment is not None:
        return 0.0
    return float(np.nanmax([0.0, *consistency(run.recording, comparison)[:2]]))
