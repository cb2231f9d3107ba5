"""A first path, by the filter's own odometry on the tags' corners.

It takes each corner for a point of its own, so it needs no tag's orientation, and cannot be misled
by a lone tag's two poses. It drifts, and closes no loop.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..core.calibration.sensor_view import sensor_view
from ..core.config import CalibrationSettings, Config
from ..core.errors import InputError
from ..core.fusion.context import Effect
from ..core.fusion.history import Outcome
from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from ..core.types import FeatureFrame, ImuSample
from ..datasets.progress import with_progress
from ..estimator import Estimator
from .recording import Declared, Recording, Sightings

_MOST_TAGS = 10


@dataclass(frozen=True, eq=False)
class Odometry:
    """The camera's pose and the IMU's velocity at each picture, and what the filter learnt."""

    shots: Array
    positions: Array
    q_xyzw: Array
    velocities: Array
    biases: Array
    mounts: list[Pose]
    time_offsets: list[float]
    """Each camera's, beyond the declared one."""
    noise_scales: tuple[float, float]


def follow(recording: Recording, config: Config) -> Odometry:
    estimator = Estimator(_settings(config), base_T_imu=recording.base_T_imu)
    estimator.monitor.diagnoser.imu_frame = recording.imu_frame
    estimator.monitor.diagnoser.declared = config
    stamps_ns = np.round(recording.shot_times * 1e9).astype(np.int64)
    rows: dict[int, tuple[float, ...]] = {}
    cameras = [recording.cameras[index] for index in recording.shot_cameras.tolist()]
    shot_of = {
        (c.sensor, at): i for i, (c, at) in enumerate(zip(cameras, stamps_ns.tolist(), strict=True))
    }

    def note(outcome: Outcome) -> None:
        event, result, after, reading = outcome
        if after is not None and Effect.PLACING in result.effects:
            state = after.state
            view = sensor_view(state, event.sample.nominal, event.stamp_ns, reading)
            pose, shot = (
                state.navigation.pose @ view.mount,
                shot_of[event.sample.nominal.sensor, event.stamp_ns],
            )
            rows[shot] = (
                pose.position
                + pose.q_xyzw
                + state.navigation.velocity
                + state.gyro_bias
                + state.accel_bias
            )

    estimator.monitor.on_frame = note
    ends = recording.imu_times.searchsorted(recording.shot_times)
    bounds, done = recording.seen.shots.searchsorted(np.arange(len(stamps_ns) + 1)), 0
    for shot in with_progress(range(len(stamps_ns)), len(stamps_ns), "followed"):
        _feed(estimator, recording, done, ends[shot] + 1)
        seen = recording.seen.select(slice(*bounds[shot : shot + 2]))
        estimator.add_frame(_frame(seen, int(stamps_ns[shot]), cameras[shot], recording.base_T_imu))
        done = ends[shot] + 1
    _feed(estimator, recording, done, done + 100)
    estimator.monitor.take_stock()
    if (diagnosis := estimator.health.diagnosis) is not None:
        raise InputError(str(diagnosis))
    if len(rows) < 10:
        raise InputError("too few pictures show tags; record for longer, and closer to them")
    table, found = np.array([rows[shot] for shot in sorted(rows)]), estimator.calibration()
    sensors = [(found.sensors.get(each.sensor), each) for each in recording.cameras]
    return Odometry(
        *(
            np.array(sorted(rows)),
            table[:, :3],
            table[:, 3:7],
            table[:, 7:10],
            np.median(table[:, 10:], axis=0),
        ),
        [
            recording.base_T_imu.inverse() @ s.base_T_sensor if s else c.imu_T_camera
            for s, c in sensors
        ],
        [sensor.time_offset if sensor else 0.0 for sensor, _ in sensors],
        (found.gyro_noise_scale, found.accel_noise_scale),
    )


def _settings(config: Config) -> Config:
    """The readings are scaled already, and the stamps hold the declared offset."""
    given = config.calibration
    return Config(
        estimator="ppf_kalman",
        gravity=config.gravity,
        base_frame=config.base_frame,
        imu=replace(config.imu, gyro_scale=1.0, accel_scale=1.0),
        calibration=CalibrationSettings(
            given.time_offset_stddev,
            min(3.0 * given.mount_rotation_stddev, 0.5),
            given.mount_position_stddev,
            gyro_scale_stddev=0.0,
            gyro_skew_stddev=0.0,
            accel_scale_stddev=0.0,
            accel_skew_stddev=0.0,
        ),
    ).updated({"landmarks.max_active": 4 * _MOST_TAGS + 8})


def _frame(seen: Sightings, stamp_ns: int, camera: Declared, base_T_imu: Pose) -> FeatureFrame:
    once = np.flatnonzero((seen.ids[:, None] == seen.ids).sum(axis=1) == 1)
    # Going by id picks the same ones from picture to picture, and spreads them over a grid.
    seen = seen.select(once[np.argsort(seen.ids[once] * 0.618034 % 1.0)[:_MOST_TAGS]])
    ids = (4 * seen.ids[:, None] + np.arange(4)).ravel()
    points, covariances = seen.points.reshape(-1, 3), seen.covariances.reshape(-1, 3, 3)
    mount = base_T_imu @ camera.imu_T_camera
    return FeatureFrame(stamp_ns, points, ids, None, 4.0 * covariances, None, mount, camera.sensor)


def _feed(estimator: Estimator, recording: Recording, start: int, end: int) -> None:
    times, readings = (
        recording.imu_times[start:end].tolist(),
        recording.readings[start:end].tolist(),
    )
    for seconds, (a, b, c, x, y, z) in zip(times, readings, strict=True):
        estimator.add_imu(ImuSample(round(seconds * 1e9), (a, b, c), (x, y, z)))
