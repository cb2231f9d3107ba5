"""`se23 survey`: from a bag to its files."""

import json
import math
import re
import shlex
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from .. import __version__
from ..core.health import Health
from ..core.types import Calibration
from ..evaluation.errors import compare, describe
from ..evaluation.results import as_tum
from ..evaluation.settings import settings_of, topics_of
from ..evaluation.summary import FORMAT_VERSION
from ..files.calibration_files import calibration_as_yaml, calibration_figures
from ..files.staging import check_writable, staged
from ..files.tag_maps import SURVEY_NOTE, checked_size, load_known_tags, tag_map_as_yaml
from ..files.text import log
from ..maps.tags import Tag
from .findings import diagnosis_of, findings_of, weak_tags
from .recording import Recording, Sizes, read_recording
from .surveying import Survey, survey

NAMES = ("tags.yaml", "calibration.yaml", "estimate.tum", "summary.json", "report.html")

_SAME_MAP = (0.0, 0.0, 1e-6, 0.0)
"""The `own_map` of tags that are in the datum's frame. All zeros would leave it to be found."""


def run_survey(options: Namespace) -> None:
    config, cameras = settings_of(options, tags=True, mono=options.mono)
    assert cameras is not None
    size, health = checked_size(options.tag_size, "--tag-size"), Health()
    known, sizes = load_known_tags(Path(options.tag_map), size) if options.tag_map else ({}, {})
    check_writable(options.out, NAMES)
    print(f"Surveying {options.bag}", flush=True)
    topics = topics_of(options)
    recording = read_recording(options.bag, config, topics, cameras, Sizes(size, sizes), health)
    result = survey(recording, known, config, health)
    health.diagnose(diagnosis := diagnosis_of(result, config))
    findings = {} if diagnosis else dict(findings_of(result, known))
    summary = _summary(result, recording, {**health.messages, **findings})
    summary["diagnosis"] = diagnosis and asdict(diagnosis)
    summary["bag"], lines = str(options.bag), _lines(result, summary)
    level = replace(config.calibration, map_up_xy=(0.0, 0.0), tag_scale=1.0)
    config = replace(config, map_axes="enu", calibration=level)
    if not config.odom_frame:  # Or the filter would give the base a second parent.
        config = replace(config, odom_frame=recording.odom_frame)
    if (on_earth := result.georeference) is not None:
        datum = on_earth.datum
        place = round(datum.latitude, 10), round(datum.longitude, 10), round(datum.height, 4)
        config = replace(config, datum=place, datum_yaw=datum.yaw, own_map=_SAME_MAP)
    with staged(options.out, NAMES) as scratch:
        (scratch / "tags.yaml").write_text(SURVEY_NOTE + tag_map_as_yaml(_tags(result, known)))
        if diagnosis is None:
            text = calibration_as_yaml(_for_own_map(result.calibration), config, always=True)
            (scratch / "calibration.yaml").write_text(text, encoding="utf-8")
        (scratch / "estimate.tum").write_text(as_tum(result.path))
        (scratch / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
        if not options.no_report:
            from .report import render_report

            text = render_report(result, summary, options.bag.name, lines)
            (scratch / "report.html").write_text(text, encoding="utf-8")
    for cause, message in summary["warnings"].items():
        log.warning("%s", diagnosis if diagnosis and cause == diagnosis.cause else message)
    print(*lines, f"Results: {options.out}", sep="\n")
    if diagnosis is None:
        print("Next:", _launch_line(options.out, recording, options.mono))


def _launch_line(folder: Path, recording: Recording, is_tracked: bool) -> str:
    """Return the command that launches the filter on the survey's results.

    The launch file pairs its lists by their order, and a detector needs no camera's name.
    """
    topics = recording.topics
    detections, pictures = (
        re.findall(r"[^, ]+", topics.get(key) or "") for key in ("detections", "left")
    )
    split = [topic.removesuffix("/compressed").rpartition("/") for topic in pictures]
    cameras = ["cam0"] * len(detections) + [camera or "/" for camera, _, _ in split]
    arguments = {
        "tag_map": folder / "tags.yaml",
        "config": folder / "calibration.yaml",
        "imu_topic": topics["imu"],
        "accel_topic": topics["accel"],
        "detections_topic": ",".join(detections),
        "left_camera": pictures and ",".join(cameras),
        "mono": is_tracked and "true",
        "image": pictures and split[0][2] != "image_raw" and split[0][2],
    }
    words = [f"{name}:={value}" for name, value in arguments.items() if value]
    return shlex.join(["ros2", "launch", "se23_estimator", "filter.launch.py", *words])


def _for_own_map(calibration: Calibration) -> Calibration:
    """Return the calibration without `tag_scale`, as the map has the tags' sizes as found."""
    scales = {name: each for name, each in calibration.scales.items() if name != "tag_scale"}
    return replace(calibration, scales=scales)


def _tags(result: Survey, known: Mapping[int, Tag]) -> dict[int, Tag]:
    """Return the tags of the map that is written.

    Known tags that were not seen stay on the map, if it is in their frame.
    """
    found = {key: each.tag for key, each in result.found.items()}
    unseen = {k: tag for k, tag in known.items() if k not in result.doubles}
    return {**unseen, **found} if known.keys() & found.keys() else found


def _summary(result: Survey, recording: Recording, warnings: dict[str, str]) -> dict[str, Any]:
    comparison = recording.truth and compare(result.path, recording.truth, align=True)
    on_earth = result.georeference
    return {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "duration_s": float(recording.imu_times[-1]),
        "aligned": bool(comparison),
        "errors_whole_flight": comparison.rms(0.0) if comparison else None,
        **calibration_figures(result.calibration),
        "pixel_noise": result.pixel_noise,
        "sightings": result.sightings,
        "rejected_sightings": result.rejected,
        "origin_tags": result.anchors,
        "weak_tags": weak_tags(result),
        "doubled_tags": result.doubles,
        "unconnected_tags": result.unconnected,
        "rare_tags": result.too_rare,
        "tags": {
            str(key): {
                "sightings": each.sightings,
                "misfit_px": each.misfit,
                "position_stddev": each.tag.position_stddev,
                "rotation_stddev_degrees": math.degrees(each.tag.rotation_stddev),
            }
            for key, each in result.found.items()
        },
        "stretches": [asdict(each) for each in result.stretches],
        "georeference": on_earth
        and {
            "datum": [on_earth.datum.latitude, on_earth.datum.longitude, on_earth.datum.height],
            "position_stddev": on_earth.position_stddev,
            "heading_stddev_degrees": math.degrees(on_earth.heading_stddev),
        },
        "warnings": warnings,
    }


def _lines(result: Survey, summary: dict[str, Any]) -> list[str]:
    stddevs = sorted(each.tag.position_stddev for each in result.found.values())
    lines = [
        f"{len(stddevs)} tags, typically known to {1e3 * stddevs[len(stddevs) // 2]:.1f} mm, from"
        f" {summary['duration_s']:.0f} s of recording.",
        f"Their corners fit to {result.pixel_noise:.2f} px; {result.rejected:,} of"
        f" {result.sightings:,} sightings were rejected.",
    ]
    if stretches := result.stretches:
        sources = ", ".join(sorted({name for each in stretches for name in each.bridged_by}))
        lines.append(
            f"Stretches with no tag in view: {len(stretches)}, bridged by"
            f" {sources or 'the IMU alone'}. The weakest is tied to"
            f" {max(each.stddev for each in stretches):.2f} m."
        )
    if on_earth := result.georeference:
        lines.append(
            f"The map is in east, north and up, to {on_earth.position_stddev:.2f} m and"
            f" {math.degrees(on_earth.heading_stddev):.1f}°."
        )
    if errors := summary["errors_whole_flight"]:
        lines.append(f"The path's RMS error against the truth, aligned: {describe(errors)}")
    return lines
