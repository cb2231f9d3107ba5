"""A run in numbers: what summary.json holds, and what the report and the terminal show of it."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..files.calibration_files import calibration_figures
from ..files.tag_maps import is_surveyed
from .errors import SETTLING_S, compare, describe
from .offline import Run
from .recording import integrity, under_limits

FORMAT_VERSION = 1


def summarise(run: Run) -> dict[str, Any]:
    recording, recorder, comparison = run.recording, run.recorder, run.comparison
    health = run.estimator.health
    final = asdict(run.estimator.status())
    del final["drops"], final["warnings"]
    steps = np.diff(recording.stamps_ns) * 1e-9
    duration = float(steps[steps > 0.0].sum())
    margins = 1.0 - np.abs(recording.errors / recording.bounds).max(axis=1)
    ticks, tag_map = sum(recorder.states.values()), run.estimator.config.tag_map
    if_aligned, surveyed = _if_aligned(run), bool(tag_map) and is_surveyed(Path(tag_map))
    return {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "bag": str(run.bag),
        "topics": run.topics,
        "unused_topics": run.unused,
        "features": run.origin,
        "datum": asdict(datum) if (datum := run.estimator.datum()) else None,
        "diagnosis": final.pop("diagnosis"),
        "duration_s": duration,
        "aligned": comparison is not None and comparison.alignment is not None,
        "errors": comparison.rms(SETTLING_S) if comparison else None,
        "errors_whole_flight": comparison.rms(0.0) if comparison else None,
        "errors_if_aligned": if_aligned,
        "surveyed_map": surveyed,
        "bound": _bound(run, in_other_frame=surveyed and if_aligned is not None),
        "health": {
            "share_of_time": {state: count / ticks for state, count in recorder.states.items()},
            "imu_rate_hz": len(steps) / duration if duration else 0.0,
            "frame_rate_hz": final["frames"] / duration if duration else 0.0,
            "mean_frame_latency_s": float(np.mean(recorder.latencies or [0.0])),
            "max_frame_latency_s": max(recorder.latencies, default=0.0),
            "mean_inliers": float(np.mean(recorder.inliers or [0])),
            "share_by_law": final["frames_by_law"] / max(final["frames"], 1),
            "least_funnel_margin": float(margins.min()) if len(margins) else None,
            "frames_outside_funnel": int((margins <= 0.0).sum()),
            "drops": {cause: count for cause, count in health.drops.items() if count},
        },
        **calibration_figures(run.estimator.calibration()),
        "final_status": final,
        "warnings": dict(health.messages),
        "parameters": run.estimator.parameters(),
    }


def _bound(run: Run, in_other_frame: bool) -> dict[str, Any] | None:
    """Return the bound's medians, and how often it held if the truth is in the map's frame."""
    (bounds, _), comparison = run.recording.columns("bound_p", 2).T, run.comparison
    if not np.isfinite(bounds).all():
        return None
    outside = ratio = None
    if comparison is not None and comparison.alignment is None and not in_other_frame:
        outside, ratio = integrity(run.recording, comparison)
    return {
        "median_m": float(np.median(bounds)),
        "median_horizontal_m": float(np.median(run.recording.columns("bound_h", 1))),
        "median_vertical_m": float(np.median(run.recording.columns("bound_v", 1))),
        "share_under_limit": float(under_limits(run.recording.table, run.estimator.config).mean()),
        "share_outside": outside,
        "median_over_error": ratio,
    }


def _if_aligned(run: Run) -> dict[str, Any] | None:
    """Return the aligned errors, where one rigid transform explains most of a large error."""
    before = run.comparison and run.comparison.rms(SETTLING_S)
    if not before or run.truth is None or not before["position_m"] > 0.2:
        return None
    aligned = compare(run.recording.trajectory, run.truth, align=True)
    after = aligned and aligned.rms(SETTLING_S)
    return after if after and before["position_m"] > 10.0 * after["position_m"] else None


def error_lines(summary: dict[str, Any]) -> list[str]:
    if summary["errors_whole_flight"] is None:
        return ["No ground truth covers this run, so there are no errors to give."]
    lines = []
    aligned = summary.get("errors_if_aligned")
    if aligned and summary["surveyed_map"]:
        return [
            f"RMS error after {SETTLING_S:g} s, aligned: {describe(aligned)}",
            "The map's frame is not the truth's, as is usual after a survey. With no alignment the"
            f" error is {describe(summary['errors'])}.",
        ]
    if summary["aligned"]:
        lines.append("This run is odometry, so it was first aligned to the truth, rigidly.")
    if summary["errors"] is not None:
        lines.append(f"RMS error after {SETTLING_S:g} s: {describe(summary['errors'])}")
    lines.append(f"RMS error, whole flight: {describe(summary['errors_whole_flight'])}")
    if aligned:
        lines.append(
            f"One rigid alignment leaves {describe(aligned)}. So either the truth is in another"
            " frame than the map, or the sources are."
        )
    return lines
