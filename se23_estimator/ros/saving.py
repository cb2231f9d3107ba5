"""What the services `~/save_map` and `~/save_calibration` write. Each returns its answer."""

from collections.abc import Mapping
from pathlib import Path

from ..core.errors import InputError
from ..core.estimator import Estimator
from ..core.tags import Tag
from ..files.calibration_files import calibration_as_yaml
from ..files.maps import is_yaml, map_as_csv, map_as_yaml
from ..files.staging import write_beside
from ..files.tag_maps import tag_map_as_yaml


def save_map(estimator: Estimator, given: Mapping[int, Tag]) -> str:
    wanted = _path(estimator.config.landmarks.save_path, "landmarks.save_path")
    if not (landmarks := estimator.landmarks()):
        raise InputError("no landmarks with ids have been seen yet")
    path = write_beside(wanted, (map_as_yaml if is_yaml(wanted) else map_as_csv)(landmarks))
    return f"saved {len(landmarks)} landmarks to {path}{_tags_beside(wanted, estimator, given)}"


def save_calibration(estimator: Estimator, given: Mapping[int, Tag]) -> str:
    wanted = _path(estimator.config.calibration.save_path, "calibration.save_path")
    if (diagnosis := estimator.health.diagnosis) is not None:
        raise InputError(f"nothing is saved while the set-up is wrong. {diagnosis}")
    calibration = estimator.calibration()
    if not calibration.sensors and calibration.wheel_scale is None:
        raise InputError("no sensor has been calibrated since the start or the last reset")
    text = calibration_as_yaml(calibration, estimator.config)
    saved = f"saved the calibration to {write_beside(wanted, text)}"
    saved += _tags_beside(wanted, estimator, given)
    sensors = calibration.sensors.values()
    quantities = [*calibration.scales.values(), *(q for s in sensors for q in s.optics.values())]
    differs = any(each.differs for each in sensors) or any(each.differs for each in quantities)
    if differs or calibration.map_tilt_differs or calibration.wheel_time_offset_differs:
        return saved
    return (
        f"{saved}. It holds no correction: since the start or the last reset, nothing was found"
        " to differ from its declared value"
    )


def _tags_beside(path: Path, estimator: Estimator, given: Mapping[int, Tag]) -> str:
    if not (seen := estimator.tags()) or estimator.health.diagnosis is not None:
        return ""
    tags = {**given, **seen}
    written = write_beside(path.with_name("tags.yaml"), tag_map_as_yaml(tags))
    return f", and {len(tags)} tags to {written}"


def _path(text: str, name: str) -> Path:
    path = Path(text).expanduser().absolute()
    if not text or text.endswith("/") or path.is_dir():
        raise InputError(f"parameter {name} must name a file, not {text!r}")
    return path
