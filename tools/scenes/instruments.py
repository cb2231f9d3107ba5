"""Messages of receivers, compasses, pressure sensors and radios, made from a flight's truth."""

from types import SimpleNamespace as Fields
from typing import Any

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from se23_estimator import Pose
from se23_estimator.core.geometry.geodesy import Datum
from se23_estimator.core.geometry.pose import IDENTITY
from se23_estimator.core.geometry.rotation import ZERO, Array, Floats
from se23_estimator.datasets.flight import Flight
from se23_estimator.datasets.made_features import truth_at_frames
from se23_estimator.datasets.simulated import START_NS

from .own_sensors import ANCHORS, stamped

DATUM = (47.3, 8.5, 420.0)
EARTH_FIELD = np.array([0.0, 21e-6, -43e-6])


def seconds_of(message: Any) -> float:
    return float((message.stamp_ns - START_NS) * 1e-9)


def changed(message: Fields, **fields: Any) -> Fields:
    return Fields(**vars(message) | fields)


def vector(values: Floats) -> Fields:
    return Fields(**dict(zip("xyzw", map(float, values), strict=False)))


def fix_at(stamp_ns: int, geodetic: Floats, stddev: float, status: int = 0) -> Fields:
    latitude, longitude, altitude = geodetic
    return stamped(
        stamp_ns,
        "gps",
        status=Fields(status=status),
        latitude=latitude,
        longitude=longitude,
        altitude=altitude,
        position_covariance=np.diag([1.0, 1.0, 4.0]).ravel() * stddev**2,
        position_covariance_type=2,
    )


def fixes(
    flight: Flight,
    stddev: Any = 0.01,
    rate: float = 5.0,
    antenna: Pose = IDENTITY,
    late_s: float = 0.0,
    seed: int = 0,
) -> list[Fields]:
    """Most of the error lasts for a minute. `stddev` may be a function of the time."""
    truth, datum = truth_at_frames(flight, rate).carrying(antenna), Datum(*DATUM)
    seconds = (truth.stamps_ns - START_NS) * 1e-9
    stddevs = stddev(seconds) if callable(stddev) else np.full(len(truth), stddev)
    drive, white = np.random.default_rng([seed, 90]).normal(size=(2, len(truth), 3))
    kept = np.exp(-1.0 / (60.0 * rate))
    drive[1:] *= np.sqrt(1.0 - kept**2)
    errors = (0.9 * lfilter([1.0], [1.0, -kept], drive, axis=0) + 0.2 * white) * (1.0, 1.0, 2.0)
    places = truth.positions + errors * stddevs[:, None]
    stamps_ns = (truth.stamps_ns + round(1e9 * late_s)).tolist()
    rows = zip(stamps_ns, places.tolist(), stddevs.tolist(), strict=True)
    return [fix_at(at, datum.to_geodetic(place), each) for at, place, each in rows]


def velocities(
    flight: Flight, frame: str, mount: Pose = IDENTITY, stddev: float = 0.03, bias: Floats = ZERO
) -> list[Fields]:
    """They are in the local east, north and up if the frame is the map's, and else in its own."""
    truth, datum = truth_at_frames(flight, 5.0), Datum(*DATUM)
    assert flight.truth is not None
    truth = flight.truth.carrying(mount).at(truth.stamps_ns)[1]
    axes = [datum.map_q_enu(each) for each in truth.positions] if frame == "map" else truth.q_xyzw
    values = Rotation.from_quat(axes).inv().apply(truth.velocities) + bias
    values += np.random.default_rng(91).normal(0.0, stddev, values.shape)
    covariance = np.diag([stddev**2] * 3 + [1e6] * 3).ravel()
    twists = (Fields(linear=vector(each), angular=vector(ZERO)) for each in values)
    rows = zip(truth.stamps_ns.tolist(), twists, strict=True)
    return [stamped(at, frame, twist=Fields(twist=e, covariance=covariance)) for at, e in rows]


def orientations(flight: Flight, stddev: float = 0.02, turn: float = 0.0) -> list[Fields]:
    """As an Imu's, whose heading is too large by `turn`."""
    truth = truth_at_frames(flight, 20.0)
    errors = np.random.default_rng(92).normal(0.0, stddev, (len(truth), 3)) + np.array([0, 0, turn])
    turned = (Rotation.from_rotvec(errors) * Rotation.from_quat(truth.q_xyzw)).as_quat()
    covariance = stddev**2 * np.eye(3).ravel()
    rows = zip(truth.stamps_ns.tolist(), map(vector, turned), strict=True)
    return [stamped(at, orientation=q, orientation_covariance=covariance) for at, q in rows]


def fields(
    flight: Flight, hard_iron: Floats = ZERO, declination: float = 0.0, disturbance: Any = None
) -> list[Fields]:
    """`disturbance` gives rows of a further field, in the map's axes, for the times."""
    truth = truth_at_frames(flight, 20.0)
    field = Rotation.from_rotvec((0.0, 0.0, -declination)).apply(EARTH_FIELD)
    if disturbance is not None:
        field = field + disturbance((truth.stamps_ns - START_NS) * 1e-9)
    values = Rotation.from_quat(truth.q_xyzw).inv().apply(field) + hard_iron
    values += np.random.default_rng(93).normal(0.0, 3e-7, values.shape)
    rows = zip(truth.stamps_ns.tolist(), map(vector, values), strict=True)
    return [stamped(at, magnetic_field=e, magnetic_field_covariance=np.zeros(9)) for at, e in rows]


def pressures(flight: Flight, in_water: bool, zero: Any = 0.0) -> list[Fields]:
    """`zero` is the height of the surface, or of sea level. It may be a function of the time."""
    truth, datum = truth_at_frames(flight, 20.0), Datum(*DATUM)
    heights = np.array([datum.to_geodetic(each)[2] - DATUM[2] for each in truth.positions])
    heights -= zero((truth.stamps_ns - START_NS) * 1e-9) if callable(zero) else zero
    heights += np.random.default_rng(94).normal(0.0, 0.01 if in_water else 0.2, len(truth))
    values = 101325.0 * (1.0 - 2.25577e-5 * heights) ** 5.25588
    values = 101325.0 - 9810.0 * heights if in_water else values
    rows = zip(truth.stamps_ns.tolist(), values.tolist(), strict=True)
    return [stamped(at, fluid_pressure=each, variance=0.0) for at, each in rows]


def distance(stamp_ns: int, frame: str, metres: float, **more: Any) -> Fields:
    limits = {"field_of_view": 0.0, "min_range": 0.05, "max_range": 50.0}
    return stamped(stamp_ns, frame, range=metres, **limits, **more)


def beams(flight: Flight, mount: Pose, ground: Any) -> list[Fields]:
    """A range finder's along the mount's x axis. `ground` gives its height for the times."""
    truth = truth_at_frames(flight, 20.0).carrying(mount)
    heights = truth.positions[:, 2] - ground((truth.stamps_ns - START_NS) * 1e-9)
    values = heights / -Rotation.from_quat(truth.q_xyzw).apply((1.0, 0.0, 0.0))[:, 2]
    values += np.random.default_rng(95).normal(0.0, 0.01, len(truth))
    rows = zip(truth.stamps_ns.tolist(), values.tolist(), strict=True)
    return [distance(at, "beam", each) for at, each in rows]


def radio_ranges(flight: Flight, biases: Array, blocked: float = 0.0) -> list[Fields]:
    """To the anchors in turn, each at 10 Hz. That share of them reads 0.4 m long on average."""
    truth, random = truth_at_frames(flight, 80.0), np.random.default_rng(96)
    index = np.arange(len(truth)) % len(ANCHORS)
    values = np.linalg.norm(truth.positions - ANCHORS[index], axis=1) + biases[index]
    values += random.normal(0.0, 0.05, len(truth))
    values += random.exponential(0.4, len(truth)) * (random.random(len(truth)) < blocked)
    rows = zip(truth.stamps_ns.tolist(), values.tolist(), index.tolist(), strict=True)
    return [distance(at, "", each, topic=f"/uwb/a{key}") for at, each, key in rows]
