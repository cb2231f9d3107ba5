"""What a camera's view of tags depends on besides the poses: its blocks and their priors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ....core.calibration.quantities import quantity_of
from ....core.config import CalibrationSettings, Config, SensorSettings
from ....core.ekf.blocks import Block
from ....core.ekf.state import Prior, State
from ....core.geometry.rotation import Array, Floats
from ....core.types import Quantity

TAG_SCALE = Block(
    "the tags' common size",
    1,
    absorbs_offset_of="*",
    declared=lambda _, config: (config.calibration.tag_scale, config.tag_size),
)
EDGE_BIAS = Block("bias of the tags' edges", 1)

_LENS = {"focal_scale": slice(0, 1), "centre_xy": slice(1, 3), "k1": slice(3, 4)}

OPTICS_TOLERANCE = np.array([8e-4, 8e-4, 8e-4, 2.4e-3, 1e-3, 2e-3, 0.0]) ** 2
"""By how much real sensors bend these estimates where the nominal values are right."""

_AS_DECLARED = SensorSettings()

_P_NOMINAL = 0.7
"""That a lens, a shutter or a print is as declared."""


@cache
def optics_blocks(sensor: str) -> tuple[Block, ...]:
    """Return the blocks of the seven numbers of `projection.Optics`."""

    def declared(_: State, config: Config) -> Floats:
        saved = lens_of(sensor, config.calibration)
        return saved.focal_scale, *saved.centre_xy, saved.k1, saved.readout

    lens = Block(f"lens of {sensor}", 4, absorbs_offset_of=sensor, declared=declared)
    readout = replace(lens, name=f"readout of {sensor}", width=1, needs_motion=True)
    return lens, readout, TAG_SCALE, EDGE_BIAS


def lens_of(sensor: str, settings: CalibrationSettings) -> SensorSettings:
    return settings.saved.get(sensor, _AS_DECLARED)


def lens_correction(saved: SensorSettings) -> Array | None:
    """Return the matrix that frees a tag's corner, as a point, of a saved lens's error."""
    (x, y), focal = saved.centre_xy, saved.focal_scale
    if (x, y, focal) == (0.0, 0.0, 1.0):
        return None
    return np.array([[1.0, 0.0, -x], [0.0, 1.0, -y], [0.0, 0.0, focal]])


def nominal_optics(sensor: str, settings: CalibrationSettings) -> Array:
    """Return those of corners that have had their `lens_correction`."""
    saved = lens_of(sensor, settings)
    return np.array([1.0, 0.0, 0.0, saved.k1, saved.readout, settings.tag_scale, 0.0])


def optics_stddevs(settings: CalibrationSettings) -> Array:
    lens = settings.focal_stddev, *[settings.centre_stddev] * 2, settings.distortion_stddev
    others = settings.readout_stddev, settings.tag_size_stddev, settings.tag_edge_stddev
    return np.array(lens + others)


def with_optics(state: State, sensor: str, settings: CalibrationSettings) -> State:
    """Add the blocks that the state lacks. The lens's nominal value is that of all seven."""
    blocks = optics_blocks(sensor)
    if state.has(blocks[0]):
        return state
    variances, first = optics_stddevs(settings) ** 2, 0
    for block in blocks:
        own = slice(first, first := first + block.width)
        if block is EDGE_BIAS and not state.has(block):
            state = state.added(block, np.diag(variances[own]))
        elif not state.has(block):
            prior = Prior(variances[own], np.zeros(block.width), OPTICS_TOLERANCE[own], _P_NOMINAL)
            state = state.calibrating(block, prior)
    return state.with_nominal(blocks[0], nominal_optics(sensor, settings))


def optics_of(state: State, sensor: str) -> Array:
    blocks = optics_blocks(sensor)
    return state.nominal[blocks[0]] + state.value(blocks)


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
    own = {name: quantity_of(columns[:, part], differs[0]) for name, part in _LENS.items()}
    own["readout"] = quantity_of(columns[:, 4:5], differs[1])
    return own, {"tag_scale": quantity_of(columns[:, 5:6], differs[2])}
