"""The optics and the IMU's matrices in the user's terms, for the filter and the survey alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..config import CalibrationSettings
from ..geometry.rotation import Array
from ..types import Quantity
from .averaging import OBSERVED
from .imu_scale import scale_stddevs
from .optics import lens_of, nominal_optics, optics_stddevs

_LENS = {"focal_scale": slice(0, 1), "centre_xy": slice(1, 3), "k1": slice(3, 4)}


def optics_quantities(
    sensor: str,
    deviations: Array,
    stddevs: Array,
    differs: Sequence[Any],
    settings: CalibrationSettings,
) -> tuple[dict[str, Quantity], dict[str, Quantity]]:
    """Return the camera's own, and the tags' size. `differs` is of lens, readout and size."""
    nominal, first = nominal_optics(sensor, settings), optics_stddevs(settings)
    saved, deviations = lens_of(sensor, settings), deviations.copy()
    nominal[:3] = saved.focal_scale, *saved.centre_xy
    deviations[:3] *= saved.focal_scale
    columns = np.array([nominal + deviations, stddevs, nominal, first])
    own = {name: _quantity(columns[:, part], differs[0]) for name, part in _LENS.items()}
    own["readout"] = _quantity(columns[:, 4:5], differs[1])
    return own, {"tag_scale": _quantity(columns[:, 5:6], differs[2])}


def imu_quantities(
    deviations: Array, stddevs: Array, differs: Sequence[Any], settings: CalibrationSettings
) -> dict[str, Quantity]:
    """Take the 18 numbers of E, which is what the declared matrices have left."""
    declared = np.reshape([settings.gyro_matrix, settings.accel_matrix], (2, 3, 3))
    matrices = declared @ (np.eye(3) + deviations.reshape(2, 3, 3))
    rows = matrices, stddevs, declared, scale_stddevs(settings)
    columns = np.array([each.reshape(2, 9) for each in rows])
    return {
        name: _quantity(columns[:, index], differs[index])
        for index, name in enumerate(("gyro_matrix", "accel_matrix"))
    }


def _quantity(columns: Array, differs: bool) -> Quantity:
    """The rows are the estimate, its deviation, the declared value and the prior's deviation."""
    value, stddev, declared, _ = map(tuple, columns.tolist())
    observed = bool((columns[1] < OBSERVED * columns[3]).any())
    return Quantity(value, stddev, declared, observed, bool(differs))
