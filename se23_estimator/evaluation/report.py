"""The report of a run: the verdict, the view from above and the timeline, then the details."""

from collections.abc import Collection, Iterator
from typing import Any

from . import page
from .calibration_figures import calibration_plots, calibration_rows
from .debug_figures import debug_figures, residual_figures
from .errors import describe, in_own_frame
from .figures import figures_of
from .offline import Run
from .verdict import verdict_of

Rows = Iterator[tuple[str, str]]

_STATES = {
    "waiting": "Waiting for a first frame",
    "converging": "Converging",
    "tracking": "Tracking",
    "coasting": "Coasting, with no pose fit",
    "diverged": "Diverged",
}
_TOPICS = {
    "imu": "IMU",
    "accel": "Accelerometer",
    "features": "Landmarks",
    "detections": "Detections",
    "left": "Picture",
    "right": "Right picture",
    "truth": "Ground truth",
}
_QUIET_DROPS = {
    "wrong_match": "Points gated as outliers",
    "pose_rejected": "Poses gated as outliers",
    "source_rejected": "Samples gated as outliers",
    "odometry_jumped": "Jumps or resets of an odometry",
    "moving_point": "SLAM landmarks dropped for moving",
    "frame_before_start": "Frames from before the first IMU sample",
}


def render_report(run: Run, summary: dict[str, Any]) -> str:
    comparison = run.comparison
    if summary["errors_if_aligned"] and summary["surveyed_map"] and run.truth is not None:
        comparison = in_own_frame(run.recording.trajectory, run.truth)
    parts = [page.picture(*each) for each in debug_figures(run, comparison)]
    if summary["warnings"]:
        parts.append(page.advice(summary["warnings"], summary["health"]["drops"]))
    sections = {"Input": _input, "Tracking": _tracking, "At the end": _end}
    if "node" in summary:
        sections["The same flight through the ROS 2 node"] = _node
    parameters = ((name, _plain(value)) for name, value in summary["parameters"].items())
    parts += [
        page.heading("Figures"),
        page.paragraph(summary["features"]),
        page.columns((name, page.labelled(rows(summary))) for name, rows in sections.items()),
        *_sources(summary["final_status"]["sources"], run.estimator.config.sources),
        *(page.picture(*each) for each in (*residual_figures(run), *figures_of(run, comparison))),
        *_calibration(run),
        page.folded("Parameters", page.labelled(parameters)),
    ]
    title = f"{summary['parameters']['estimator']} on {run.bag.name}"
    return page.page(title, verdict_of(run, summary), parts)


def _sources(sources: dict[str, dict[str, Any]], named: Collection[str]) -> Iterator[str]:
    header = (
        "Source",
        "At the end",
        "Fused",
        "Rejected",
        "NIS per degree of freedom",
        "Noise",
        "Last fused",
    )
    rows = [
        (
            name,
            each["state"],
            f"{each['fused']:,}",
            f"{each['rejections']:,}",
            f"{each['nis'] / each['dof']:.2f}" if each["dof"] else "",
            f"{each['noise_scale']:.2f} × the declared",
            f"{each['last_fused_s']:.1f} s before the end" if each["fused"] else "never",
        )
        for name, each in sources.items()
        if each["fused"] or each["rejections"] or name in named
    ]
    if rows:
        yield page.table(header, rows)


def _calibration(run: Run) -> Iterator[str]:
    calibration, course = run.estimator.calibration(), run.recorder.calibrations
    if calibration.by_name and course and run.estimator.health.diagnosis is None:
        yield page.heading("Calibration")
        header = ("Quantity", "Estimate", "Standard deviation", "Finding")
        yield page.table(header, calibration_rows(calibration))
        for caption, figure in calibration_plots(course, int(run.recording.stamps_ns[0])):
            yield page.picture(caption, figure)


def _input(summary: dict[str, Any]) -> Rows:
    health, final = summary["health"], summary["final_status"]
    yield "Duration", f"{summary['duration_s']:.1f} s"
    yield "IMU samples", f"{final['imu_samples']:,} at {health['imu_rate_hz']:.0f} Hz"
    yield "Frames", f"{final['frames']:,} at {health['frame_rate_hz']:.1f} Hz"
    mean, most = (1e3 * health[f"{which}_frame_latency_s"] for which in ("mean", "max"))
    yield "Frames arrived late by", f"{mean:.0f} ms, at most {most:.0f} ms"
    for key, topic in summary["topics"].items():
        if topic:
            yield f"{_TOPICS.get(key, key.capitalize())} topic", topic


def _tracking(summary: dict[str, Any]) -> Rows:
    health, final = summary["health"], summary["final_status"]
    for state, share in health["share_of_time"].items():
        yield _STATES[state], f"{share:.1%} of the time"
    yield "Frames used", f"{final['frames_used']:,} of {final['frames']:,}"
    yield "The paper's law acted on", f"{health['share_by_law']:.1%} of the frames"
    yield "Points used in a frame", f"{health['mean_inliers']:.1f} on average"
    if (margin := health["least_funnel_margin"]) is not None:
        yield "Largest error", f"{1.0 - margin:.0%} of its bound"
        yield "Frames outside the funnel", f"{health['frames_outside_funnel']:,}"
    yield "Relocalisations", f"{final['relocalisations']:,}"
    yield "Inflations of the covariance", f"{final['inflations']:,}"
    yield "Restarts", f"{final['restarts']:,}"
    for cause, count in health["drops"].items():
        if cause not in summary["warnings"]:
            yield _QUIET_DROPS.get(cause, f"Dropped: {cause.replace('_', ' ')}"), f"{count:,}"


def _end(summary: dict[str, Any]) -> Rows:
    final = summary["final_status"]
    drifting = final["mode"] == "odometry"
    yield "State", _STATES[final["state"]]
    yield "Position", "by odometry, which drifts" if drifting else "on the map"
    yield "Gyro bias (x, y, z)", ", ".join(f"{b:.4f}" for b in final["gyro_bias"]) + " rad/s"
    yield "Accelerometer bias", ", ".join(f"{b:.3f}" for b in final["accel_bias"]) + " m/s²"
    if final["placed_landmarks"]:
        yield "Landmarks placed", f"{final['placed_landmarks']:,}"


def _node(summary: dict[str, Any]) -> Rows:
    node = summary["node"]
    if node["errors"]:
        yield f"RMS error after {node['errors']['after_s']:g} s", describe(node["errors"])
    yield "IMU samples used", f"{node['imu_samples_used']:,} of {node['imu_samples_sent']:,}"
    yield "Odometry messages", f"{node['odometry_messages']:,}"


def _plain(value: Any) -> str:
    return ", ".join(map(str, value)) if isinstance(value, tuple | list) else str(value)
