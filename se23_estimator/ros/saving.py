"""What the services `~/save_map` and `~/save_calibration` write, and `state_file`."""

from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from ..core.errors import InputError
from ..estimator import Estimator
from ..files.calibration_files import calibration_as_yaml
from ..files.maps import is_yaml, map_as_csv, map_as_yaml
from ..files.staging import write_beside
from ..files.tag_maps import tag_map_as_yaml
from ..intake.state_keeper import StateKeeper
from ..maps.tags import Tag

SAVING_PERIOD_S = 5.0


class StateSaver:
    """Writes in a thread, since a disk may take longer than many ticks."""

    def __init__(self, keeper: StateKeeper, estimator: Estimator) -> None:
        self._keeper, self._estimator, self._thread = keeper, estimator, ThreadPoolExecutor(1)
        self._writing: Future[str | None] | None = None
        self._saved_ns = estimator.history.newest_ns

    def save_soon(self) -> None:
        if self._writing is not None and not self._writing.done():
            return
        if self._writing is not None and (problem := self._writing.result()):
            self._estimator.health.warn("state_file_unwritten", problem)
        self._writing, newest_ns = None, self._estimator.history.newest_ns
        if newest_ns != self._saved_ns and (text := self._keeper.text()):
            self._writing, self._saved_ns = self._thread.submit(self._keeper.write, text), newest_ns

    def finish(self) -> None:
        self._thread.shutdown()
        self._keeper.save()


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
    if not calibration.by_name:
        raise InputError("no sensor has been calibrated since the start or the last reset")
    text = calibration_as_yaml(calibration, estimator.config)
    saved = f"saved the calibration to {write_beside(wanted, text)}"
    saved += _tags_beside(wanted, estimator, given)
    sensors = calibration.sensors.values()
    quantities = [*calibration.scales.values(), *(q for s in sensors for q in s.optics.values())]
    differs = any(each.differs for each in sensors) or any(each.differs for each in quantities)
    if differs or calibration.map_tilt_differs or calibration.parameters:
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
