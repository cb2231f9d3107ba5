"""Calibration in the user's terms, for the filter and the survey alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..config import CalibrationSettings
from ..geometry.rotation import Array
from ..types import Quantity
from .averaging import OBSERVED
from .imu_scale import scale_stddevs


def imu_quantities(
    deviations: Array, stddevs: Array, differs: Sequence[Any], settings: CalibrationSettings
) -> dict[str, Quantity]:
    """Take the 18 numbers of E, which is what the declared matrices have left."""
    declared = np.reshape([settings.gyro_matrix, settings.accel_matrix], (2, 3, 3))
    matrices = declared @ (np.eye(3) + deviations.reshape(2, 3, 3))
    rows = matrices, stddevs, declared, scale_stddevs(settings)
    columns = np.array([each.reshape(2, 9) for each in rows])
    return {
        name: quantity_of(columns[:, index], differs[index])
        for index, name in enumerate(("gyro_matrix", "accel_matrix"))
    }


def quantity_of(columns: Array, differs: bool) -> Quantity:
    """Return a `Quantity` from four rows: estimate, deviation, declared value, prior deviation."""
    value, stddev, declared, _ = map(tuple, columns.tolist())
    observed = bool((columns[1] < OBSERVED * columns[3]).any())
    return Quantity(value, stddev, declared, observed, bool(differs))
