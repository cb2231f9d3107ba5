"""Poses as motion capture, AMCL and GNSS give them: made from a truth, or from real recordings."""

from pathlib import Path

import numpy as np

from se23_estimator import Config, Estimator, ImuSample, Pose, PoseSample
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.geometry.pose import IDENTITY
from se23_estimator.core.geometry.rotation import Array
from se23_estimator.core.headers import stamp_of
from se23_estimator.datasets.asl import read_flight
from se23_estimator.datasets.bag_reader import IMU, ODOMETRY, Bag
from se23_estimator.datasets.flight import Flight
from se23_estimator.datasets.made_features import truth_at_frames
from se23_estimator.datasets.source import Source
from se23_estimator.datasets.trajectory import Trajectory
from se23_estimator.evaluation.errors import compare
from se23_estimator.evaluation.recording import integrity
from se23_estimator.evaluation.replay import Event, arrivals, replay
from se23_estimator.messages import cdr
from se23_estimator.sensors.wheels.readings import sample_of

HUSKY_IMU = Pose(rot.multiply(rot.exp((0.0, 0.0, -np.pi / 2)), rot.exp((np.pi / 2, 0.0, 0.0))))
_EARTH_M = 6.371e6


def measured(
    flight: Flight,
    rate: float = 10.0,
    stddevs: tuple[float, float] = (0.002, 0.004),
    mount: Pose = IDENTITY,
    seed: int = 0,
) -> list[PoseSample]:
    """Return poses with this noise in metres and radians, and no covariance."""
    truth = truth_at_frames(flight, rate).carrying(mount)
    noise = np.random.default_rng([seed, 60]).normal(size=(2, len(truth), 3))
    q_xyzw = rot.turned_each(stddevs[1] * noise[1], truth.q_xyzw)
    noisy = Trajectory(truth.stamps_ns, truth.positions + stddevs[0] * noise[0], q_xyzw)
    stamps_ns = truth.stamps_ns.tolist()
    return [PoseSample(at, noisy.pose(i), None, mount) for i, at in enumerate(stamps_ns)]


def as_position(sample: PoseSample, stddev: float, blank: float = 0.0) -> PoseSample:
    """As navsat_transform gives it. `blank` is the attitude's variance."""
    covariance = np.diag([stddev**2] * 3 + [blank] * 3)
    pose = Pose(position=sample.map_T_sensor.position)
    return PoseSample(sample.stamp_ns, pose, covariance, sample.base_T_sensor)


def as_planar(sample: PoseSample, stddevs: tuple[float, float], blank: float = 0.0) -> PoseSample:
    """As AMCL gives it. `blank` is the variance of height, roll and pitch."""
    (*_, z, w), (x, y, _) = sample.map_T_sensor.q_xyzw, sample.map_T_sensor.position
    covariance = np.diag([stddevs[0] ** 2] * 2 + [blank] * 3 + [stddevs[1] ** 2])
    return PoseSample(sample.stamp_ns, Pose(rot.normalised((0, 0, z, w)), (x, y, 0.0)), covariance)


def thinned(truth: Trajectory, rate: float, late_s: float) -> tuple[list[PoseSample], Trajectory]:
    """Return some of a recording's own poses, stamped late, and those that were left out."""
    slots = (truth.stamps_ns - truth.stamps_ns[0]) // round(1e9 / rate)
    kept = np.append(True, np.diff(slots) > 0)
    stamps_ns = (truth.stamps_ns + round(1e9 * late_s)).tolist()
    poses = [PoseSample(stamps_ns[i], truth.pose(i)) for i in kept.nonzero()[0].tolist()]
    return poses, truth.select(~kept)


def husky_with_gps(path: Path, yaw: float = 0.0) -> tuple[list[Event], Trajectory]:
    """Return the bag's IMU, wheels and fixes, in axes east and north turned by `yaw`."""
    events: list[Event] = []
    with Bag(path) as bag:
        for (_, kind), _, data in bag.read(bag.topics(IMU) + bag.topics(ODOMETRY)):
            if kind != IMU:
                events.append(sample_of(bag.decode(data, kind)))
            elif isinstance(sample := cdr.read_imu(bag.as_cdr(data, kind))[0], ImuSample):
                events.append(sample)
        fixes = [bag.decode(data, kind) for (_, kind), _, data in bag.read(["/fix"])]
    table: Array = np.array([(each.longitude, each.latitude, each.altitude) for each in fixes])
    metres = np.radians(_EARTH_M) * np.array([np.cos(np.radians(table[0, 1])), 1.0, 0.0])
    places = Pose(rot.exp((0.0, 0.0, yaw))).apply((table - table[0]) * (metres + np.eye(3)[2]))
    for fix, (x, y, z) in zip(fixes, places.tolist(), strict=True):
        covariance = np.pad(np.reshape(fix.position_covariance, (3, 3)), (0, 3))
        events.append(PoseSample(stamp_of(fix), Pose(position=(x, y, z)), covariance))
    stamps_ns = np.array(list(map(stamp_of, fixes)))
    path_of_fixes = Trajectory(stamps_ns, places, np.tile(rot.NO_ROTATION, (len(places), 1)))
    return sorted(events, key=lambda each: each.stamp_ns), path_of_fixes


def left_out_error(folder: Path, estimator: str, seconds: float = np.inf) -> tuple[float, ...]:
    """Run on a flight's own poses at 10 Hz, stamped 30 ms late.

    Return the RMS error against the others, and the two figures of the bound.
    """
    with Source(folder) as source:
        flight = read_flight(source)
    assert flight.truth is not None
    kept, others = thinned(flight.truth, 10.0, 0.03)
    end_ns = flight.stamps_ns[0] + seconds * 1e9
    events = [each for each in arrivals(flight, kept) if each.stamp_ns < end_ns]
    recording = replay(Estimator(Config(estimator=estimator), None, flight.base_T_imu), events)
    covered, ours = recording.trajectory.at(others.stamps_ns)
    squares = ((ours.positions - others.positions[covered]) ** 2).sum(axis=1)
    comparison = compare(recording.trajectory, flight.truth)
    assert comparison is not None
    return float(np.sqrt(squares.mean())), *integrity(recording, comparison)


def against_fixes(ours: Trajectory, fixes: Trajectory, span: int = 50) -> tuple[float, float]:
    """Return the level RMS distance from the fixes, and the median angle in degrees between the
    mean heading and their course, over each `span` of fixes.
    """
    rows = np.minimum(ours.stamps_ns.searchsorted(fixes.stamps_ns), len(ours) - 1)
    level = np.array([1.0, 1j, 0.0])
    places, headings = fixes.positions @ level, rot.matrices_of(ours.q_xyzw[rows])[:, :, 0] @ level
    turns = (places[span:] - places[:-span]) / np.convolve(headings, np.ones(span + 1), "valid")
    apart = np.sqrt(np.mean(np.abs(ours.positions[rows] @ level - places) ** 2))
    return float(apart), float(np.degrees(np.median(np.abs(np.angle(turns)))))
