"""What has been learnt of the cameras and the map, and where that differs from the declared."""

import math
from collections.abc import Iterable
from dataclasses import replace

from ...core.channels.calibration import Learnt
from ...core.config import Config
from ...core.report.calibration_warnings import departure
from ...core.types import Calibration, CalibrationWording, SensorCalibration
from ...core.wording import called
from ...maps.tags import named
from .frame_model import model_name
from .points import MappedPoints
from .rays.model import Rays
from .refined_log import RefinedLog
from .tags.model import Tags
from .tags.optics import optics_blocks, optics_quantities
from .tracks import Tracks

_MODELS = MappedPoints, Tags, Tracks, Rays

_LEAST_MAP_ERROR, _WRONG_LENS = 0.005, 0.025
"""Metres, and a share of the focal length. Less is corrected without a word."""

_OF_POINTS = (
    "raise features.stddev or the cloud's covariances, or landmarks.map_stddev for a rough map"
)
_NOISE_CURES = {
    Tags.kind: "raise the tag front end's pixel_stddev, and check the lens's calibration",
    Rays.kind: "raise track_stddev or the cloud's ray_stddev, and check the lens's calibration",
}


def with_cameras(found: Calibration, sensors: Iterable[str], learnt: Learnt) -> Calibration:
    now, cameras, scales, map_stddev = learnt.now, {}, found.scales, 0.0
    for nominal in filter(None, map(learnt.nominal, sensors)):
        name = nominal.sensor
        models = {each.kind: model_name(each.kind, name) for each in _MODELS}
        noise = learnt.noise_scales(models)
        noisiest = max(noise, key=noise.__getitem__, default="")
        wording = CalibrationWording(noise_cure=_NOISE_CURES.get(noisiest, _OF_POINTS))
        cameras[name] = learnt.sensor(nominal, models, wording)
        if now.state.has((blocks := optics_blocks(name))[0]):
            optics, size = optics_quantities(
                name, *learnt.figures(blocks), learnt.config.calibration
            )
            cameras[name] = replace(cameras[name], optics=optics)
            scales = scales | size if models[Tags.kind] in now.sources else scales
        if (points := now.sources.get(models[MappedPoints.kind])) is not None:
            map_stddev = max(map_stddev, points.memory.own.stddev)
    return replace(found, sensors=found.sensors | cameras, scales=scales, map_stddev=map_stddev)


def findings(found: Calibration, refined: RefinedLog, config: Config) -> dict[str, tuple[str, str]]:
    said = {}
    if lenses := [each for item in found.sensors.items() if (each := _lens(*item))]:
        said["lens_differs"] = (
            ", and ".join(lenses),
            "calibrate the camera again, or use calibration.yaml",
        )
    if found.map_stddev > max(2.0 * config.landmarks.map_stddev, _LEAST_MAP_ERROR):
        said["map_error"] = (
            f"the mapped points are about {100.0 * found.map_stddev:.1f} cm off on each axis, and"
            " are being refined",
            f"set landmarks.map_stddev to {found.map_stddev:.2g}",
        )
    if found.misplaced_tags:
        said["misplaced_tags"] = _misplaced(found.misplaced_tags, refined)
    return said


def _misplaced(ids: list[int], refined: RefinedLog) -> tuple[str, str]:
    metres, radians = (max(column) for column in zip(*map(refined.displacement, ids), strict=True))
    far = f"{100.0 * metres:.0f} cm and {math.degrees(radians):.0f} degrees"
    if len(ids) == 1:
        return (
            f"tag {ids[0]} is {far} from its mapped pose, which is no longer trusted",
            "measure it again, or use the refined tags.yaml",
        )
    return (
        f"tags {named(ids)} are up to {far} from their mapped poses, which are no longer trusted",
        "measure them again, or use the refined tags.yaml",
    )


def _lens(name: str, sensor: SensorCalibration) -> str | None:
    focal, centre, k1 = (
        departure(sensor.optics.get(k)) for k in ("focal_scale", "centre_xy", "k1")
    )
    if max(focal, centre, 0.5 * k1) < _WRONG_LENS:
        return None
    return (
        f"the lens of {called(name)} is off by {focal:.1%} in focal length, {centre:.1%} of that"
        f" in its centre and {k1:.3f} in k1, which is allowed for"
    )
