"""Simulated flights through the estimator, and ASL folders of them."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from se23_estimator import Config, Estimator, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.made_features import stereo_frames, uniform_frames
from se23_estimator.datasets.simulated import ANGLES, PATH, simulated_flight
from se23_estimator.evaluation.errors import Comparison, compare
from se23_estimator.evaluation.recording import Recording
from se23_estimator.evaluation.replay import arrivals, replay

both_estimators = pytest.mark.parametrize("estimator", ["ppf", "ppf_kalman"])

UPSIDE_DOWN = Pose(rot.exp((np.pi, 0.0, 0.0)), (0.4, -0.3, 0.2))
OPTICAL = Pose((-0.5, 0.5, -0.5, 0.5), (0.2, 0.1, -0.1))


@dataclass
class Result:
    estimator: Estimator
    recording: Recording
    comparison: Comparison | None

    @property
    def status(self):
        return self.estimator.status()

    @property
    def warnings(self):
        return self.estimator.health.messages

    def worst_after(self, seconds):
        return self.comparison.worst(self.comparison.seconds >= seconds)

    def is_on_track_after(self, seconds):
        degrees, metres = self.worst_after(seconds)
        return degrees < 5.0 and metres < 0.2

    def position_error(self, after_s=3.0):
        return self.comparison.rms(after_s)["position_m"]

    def stayed_in_funnel(self):
        errors, bounds = self.recording.errors, self.recording.bounds
        return len(errors) > 0 and bool((np.abs(errors) < bounds).all())


def scene(duration=8.0, features="uniform", **options):
    flight = simulated_flight(duration, **options)
    make = stereo_frames if features == "stereo" else uniform_frames
    return flight, list(make(flight, seed=options.get("seed", 0)))


def lively_flight(duration, pace=1.5, planar=False):
    """Turn about every axis as a hand-held camera does, or only about the vertical."""
    path, angles = PATH.copy(), ANGLES * [[1.0], [1.0], [1.6 * pace], [1.0]]
    path[1] *= 0.6
    if planar:
        path[1, 2] = angles[1, 1:] = 0.0
    return simulated_flight(duration, imperfection=0.35, path=path, angles=angles)


def standing(duration):
    still = [[1.0], [0.0], [1.0], [1.0]]
    return simulated_flight(duration, imperfection=0.35, path=PATH * still, angles=ANGLES * still)


def fly(
    flight,
    frames,
    settings=None,
    *,
    events=None,
    landmarks=None,
    delay=0.0,
    align=False,
    config=None,
    **more,
):
    config = (config or Config()).updated({**(settings or {}), **more})
    estimator = Estimator(config, landmarks, flight.base_T_imu)
    recording = replay(estimator, arrivals(flight, frames, delay) if events is None else events)
    started = len(recording.stamps_ns) > 0
    comparison = compare(recording.trajectory, flight.truth, align) if started else None
    return Result(estimator, recording, comparison)


def fly_among(scene, settings=None, config=None):
    return fly(scene.flight, None, settings, events=scene.events(), config=config)


def with_imu_at(flight, base_T_imu):
    """Return the flight as an IMU mounted elsewhere on the same body would measure it."""
    ideal = simulated_flight(len(flight.stamps_ns) / 200.0, imperfection=0.0)
    arm, turn = np.array(base_T_imu.position), rot.to_matrix(base_T_imu.q_xyzw)
    swing = np.cross(np.gradient(ideal.gyro, 0.005, axis=0), arm)
    swing += np.cross(ideal.gyro, np.cross(ideal.gyro, arm))
    gyro, accel = flight.gyro @ turn, (flight.accel + swing) @ turn
    return replace(flight, gyro=gyro, accel=accel, base_T_imu=base_T_imu)


def seen_from(frames, base_T_sensor):
    back = base_T_sensor.inverse()
    return [replace(f, points=back.apply(f.points), base_T_sensor=base_T_sensor) for f in frames]


def gimbal_at(stamp_ns):
    """The pose of a camera that pans at 1 rad/s."""
    return Pose(rot.exp((0.0, 0.0, (stamp_ns - 1_700_000_000 * 10**9) * 1e-9)), (0.1, 0.0, 0.2))


def on_gimbal(frames):
    return [seen_from([frame], gimbal_at(frame.stamp_ns))[0] for frame in frames]


def without_samples(flight, start, end):
    kept = np.r_[0:start, end : len(flight.stamps_ns)]
    stamps_ns, gyro, accel = flight.stamps_ns[kept], flight.gyro[kept], flight.accel[kept]
    return replace(flight, stamps_ns=stamps_ns, gyro=gyro, accel=accel)


def first_points(frame, count):
    return replace(
        frame,
        points=frame.points[:count],
        ids=frame.ids[:count],
        map_points=frame.map_points[:count],
    )


def axes(*names):
    return [f"{name}_{axis} [unit]" for name in names for axis in "xyz"]


def write_table(path, header, stamps_ns, values):
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = [
        ",".join([str(t), *(f"{v:.9f}" for v in row)])
        for t, row in zip(stamps_ns, values, strict=True)
    ]
    path.write_text("\n".join([",".join(["#timestamp [ns]", *header]), *rows]) + "\n")


def sensor_yaml(pose):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = rot.to_matrix(pose.q_xyzw), pose.position
    data = ", ".join(f"{value:.12f}" for value in matrix.ravel())
    return f"sensor_type: any\nT_BS:\n  cols: 4\n  rows: 4\n  data: [{data}]\n"


def write_truth(folder, truth):
    header = [*axes("p_RS_R"), "q_RS_w []", *axes("q_RS")]
    columns = [truth.positions, truth.q_xyzw[:, [3, 0, 1, 2]]]
    if truth.velocities is not None:
        header, columns = [*header, *axes("v_RS_R")], [*columns, truth.velocities]
    write_table(folder / "data.csv", header, truth.stamps_ns, np.hstack(columns))


def write_asl(folder, flight):
    root = folder / "mav0"
    readings = np.hstack([flight.gyro, flight.accel])
    write_table(root / "imu0/data.csv", axes("w_RS_S", "a_RS_S"), flight.stamps_ns, readings)
    if flight.truth is not None:
        write_truth(root / "state_groundtruth_estimate0", flight.truth)
    return folder
