"""One message of a plain `Sensor`: its residual and Jacobians at any state of the sensor."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..calibration.extrinsics import Nominal
from ..fusion.snapshot import Quantities
from ..geometry import rotation as rot
from ..geometry.rotation import Array
from .sensor import Sensor, SensorState

KINEMATICS = ("rotation", "position", "velocity", "angular_velocity")

_STEP = 1e-5
_TURNS = [rot.to_matrix(rot.exp(axis.tolist())) for axis in _STEP * np.eye(3)]
_PROBE_ROTATION = rot.to_matrix(rot.exp((0.13, -0.21, 0.77)))
_NEGLIGIBLE = 1e-4
"""A derivative below this share of the largest is rounding."""


class Reading(NamedTuple):
    stamp_ns: int
    nominal: Nominal
    sensor: Sensor
    """A copy as `read` left it, since a rewind may ask for a prediction much later."""
    message: Any
    value: Array
    rows: Array
    """Which numbers of the value are measured."""
    whitener: Array
    """W with W' W the inverse covariance of those."""
    is_independent: bool
    """Whether that covariance is diagonal, so that each number is gated alone."""
    keys: Array
    """Tells each of those rows from the sensor's others, from one message to the next."""
    lasting: Array | None = None
    """For each number of the value, the variance of an error that lasts from sample to sample."""

    def whitened(
        self, at: SensorState, by: Collection[str] | None = None
    ) -> tuple[Array, dict[str, Array]]:
        """Return the residual, and the prediction's Jacobians by name, at unit variance.

        `by` names the Jacobians that are wanted, where that is not all.
        """
        predicted = prediction(self.sensor, at)
        rows, whitener = self.rows, self.whitener
        residual = np.asarray(self.sensor.residual(self.value, predicted), float)[rows]
        slopes = {
            key: each[rows] for key, each in jacobians(self.sensor, at, predicted, by).items()
        }
        if not np.isfinite(residual.sum() + sum(each.sum() for each in slopes.values())):
            raise FloatingPointError("predict gave NaN or infinity")
        return whitener.dot(residual), {key: whitener.dot(each) for key, each in slopes.items()}


def prediction(sensor: Sensor, at: SensorState) -> Array:
    return np.array(sensor.predict(at), float).ravel()


def jacobians(
    sensor: Sensor, at: SensorState, predicted: Array, by: Collection[str] | None = None
) -> dict[str, Array]:
    """Return the sensor's own, or else forward differences, for each of its state's parts."""
    sizes = dict.fromkeys(KINEMATICS, 3) | {key: len(each) for key, each in at.unknowns.items()}
    if (given := sensor.jacobian(at)) is not None:
        if strange := given.keys() - sizes.keys():
            raise KeyError(f"jacobian gave {', '.join(strange)}, but takes {', '.join(sizes)}")
        shapes = {key: (len(predicted), size) for key, size in sizes.items()}
        return {
            k: np.reshape(given.get(k, np.zeros(s)), s).astype(float) for k, s in shapes.items()
        }
    return {
        key: np.transpose(
            [
                sensor.residual(prediction(sensor, _moved(at, key, i)), predicted)
                for i in range(size)
            ]
        )
        / _STEP
        for key, size in sizes.items()
        if by is None or key in by
    }


def _moved(at: SensorState, key: str, index: int) -> SensorState:
    if key == "rotation":
        return replace(at, rotation=_TURNS[index].dot(at.rotation))
    moved = (getattr(at, key) if key in KINEMATICS else at.unknowns[key]).copy()
    moved[index] += _STEP
    if key in KINEMATICS:
        changes: dict[str, Any] = {key: moved}
        return replace(at, **changes)
    return replace(at, unknowns={**at.unknowns, key: moved})


def _probe(unknowns: Mapping[str, Array], message: Any) -> SensorState:
    """Return a state that has no zero and no symmetry."""
    position, velocity, spin = np.array([[0.37, 0.83, 1.19], [0.7, -0.3, 0.2], [0.1, 0.2, -0.3]])
    return SensorState(position, _PROBE_ROTATION, velocity, spin, unknowns, message)


def row_keys(sensor: Sensor, unknowns: Mapping[str, Array], message: Any) -> Array:
    """Return a key for each number: rows that predict the same for one state are the same row."""
    predicted = np.nan_to_num(prediction(sensor, _probe(unknowns, message))).tolist()
    return np.array([hash(each) for each in enumerate(predicted)])


def provided_by(sensor: Sensor, unknowns: Mapping[str, Array], message: Any) -> Quantities:
    """Return what the prediction depends on."""
    at = _probe(unknowns, message)
    slopes = jacobians(sensor, at, prediction(sensor, at))
    sizes = np.nan_to_num(np.abs([slopes[key] for key in KINEMATICS[:3]]))
    turning, moving, speeding = sizes > _NEGLIGIBLE * sizes.max()
    by_level_position, by_velocity = moving[:, :2].any(axis=1), speeding.any(axis=1)
    found = {
        "position": by_level_position.any(),
        "height": moving[:, 2].any(),
        "heading": (turning[:, 2] & ~by_level_position & ~by_velocity).any(),
        "velocity": by_velocity.any(),
    }
    return frozenset(key for key, holds in found.items() if holds)
