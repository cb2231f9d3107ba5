"""A first path, by the filter's own odometry on the tags' corners, and on what bridges their gaps.

It takes each corner for a point of its own, so it needs no tag's orientation, and cannot be misled
by a lone tag's two poses. It drifts.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from ..core.calibration.sensor_view import sensor_view
from ..core.config import CalibrationSettings, Config
from ..core.errors import InputError
from ..core.fusion.context import Effect
from ..core.fusion.history import Outcome
from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from ..core.health import Health
from ..core.types import Diagnosis, FeatureFrame
from ..datasets.progress import with_progress
from ..estimator import Estimator
from .aids import Aids
from .bridges import Bridge, BridgeBuilder, clone_times
from .recording import Declared, Recording, Sightings
from .replay import Replay, with_sources_of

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
    bridges: list[Bridge]
    bridged_by: list[list[str]]
    """For each gap, the sources that were fused in it."""


def follow(recording: Recording, config: Config, health: Health) -> Odometry:
    """Return the filter's odometry through the recording.

    If the filter finds a mistake of set-up, it runs again without the aids that may cause it.
    """
    aids = recording.aids
    aids = aids.only(aids.of_motion if len(recording.gaps) else (), has_tracks=True)
    while isinstance(found := _followed(recording, aids, config), Diagnosis):
        if not (aids.config.sources or aids.tracks):
            raise InputError(str(found))
        blamed = aids.config.sources.keys() & found.sources
        others = aids.config.sources.keys() - blamed if blamed else ()
        aids = aids.only(others, has_tracks=bool(blamed))
        what = ", ".join(sorted(blamed)) or "what else the bag has"
        health.warn("bridge_unused", f"the gaps are not bridged by {what}, as {found.message}")
    return found


def _followed(recording: Recording, aids: Aids, config: Config) -> Odometry | Diagnosis:
    is_aided = bool(aids.config.sources or aids.tracks)
    replay = Replay(recording, aids, _settings(config, aids, is_aided))
    estimator, gaps = replay.estimator, recording.gaps
    estimator.monitor.diagnoser.declared = config
    stamps_ns = recording.zero_ns + np.round(recording.shot_times * 1e9).astype(np.int64)
    rows: dict[int, tuple[float, ...]] = {}
    cameras = [recording.cameras[index] for index in recording.shot_cameras.tolist()]
    shot_of = {
        (c.sensor, at): i for i, (c, at) in enumerate(zip(cameras, stamps_ns.tolist(), strict=True))
    }

    def note(outcome: Outcome) -> None:
        event, result, after, reading = outcome
        if after is not None and Effect.PLACING in result.effects:
            state, shot = after.state, shot_of.get((event.sample.nominal.sensor, event.stamp_ns))
            if shot is None:
                return
            view = sensor_view(state, event.sample.nominal, event.stamp_ns, reading)
            pose = state.navigation.pose @ view.mount
            rows[shot] = (
                pose.position
                + pose.q_xyzw
                + state.navigation.velocity
                + state.gyro_bias
                + state.accel_bias
            )

    estimator.monitor.on_frame = note
    ends = recording.imu_times.searchsorted(recording.shot_times)
    bounds = recording.seen.shots.searchsorted(np.arange(len(stamps_ns) + 1))
    builder = BridgeBuilder(estimator.history, recording.zero_ns)
    due = deque(clone_times(gaps) if is_aided else ())
    bridged_by: list[set[str]] = [set() for _ in gaps]
    for shot in with_progress(range(len(stamps_ns)), len(stamps_ns), "followed"):
        while due and due[0][0] <= recording.shot_times[shot]:
            seconds, gap = due.popleft()
            replay.until(int(recording.imu_times.searchsorted(seconds)))
            builder.clone(seconds, gap)
            since_ns = recording.zero_ns + round(1e9 * (gaps[gap, 0] + 0.5 * np.ptp(gaps[gap])))
            bridged_by[gap] |= _fused_since(estimator, aids, since_ns)
        replay.until(ends[shot] + 1)
        seen = recording.seen.select(slice(*bounds[shot : shot + 2]))
        estimator.add_frame(_frame(seen, int(stamps_ns[shot]), cameras[shot], recording.base_T_imu))
    replay.until(ends[-1] + 101)
    estimator.monitor.take_stock()
    if (diagnosis := estimator.health.diagnosis) is not None:
        return diagnosis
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
        builder.finish(),
        [sorted(each) for each in bridged_by],
    )


def _fused_since(estimator: Estimator, aids: Aids, since_ns: int) -> set[str]:
    latest, sources = estimator.history.latest, aids.config.sources
    records = latest.sources.items() if latest else ()
    fused = {n for n, (e, _) in records if e.last_fused_ns > since_ns and not e.is_assumption}
    names = {sources[name].topic for name in fused & sources.keys()}
    return names | ({"tracks"} if latest and latest.epochs.sighted_ns > since_ns else set())


def _settings(config: Config, aids: Aids, is_aided: bool) -> Config:
    """Return the filter's settings for that odometry.

    The stamps hold the declared offset. A bridge's covariance needs the IMU's scale errors.
    """
    given = config.calibration
    scales = "gyro_scale_stddev", "gyro_skew_stddev", "accel_scale_stddev", "accel_skew_stddev"
    calibration = CalibrationSettings(
        given.time_offset_stddev,
        min(3.0 * given.mount_rotation_stddev, 0.5),
        given.mount_position_stddev,
    )
    own = Config(
        estimator="ppf_kalman",
        gravity=config.gravity,
        base_frame=config.base_frame,
        imu=config.imu,
        calibration=replace(calibration, **{e: getattr(given, e) * is_aided for e in scales}),
    ).updated({"landmarks.max_active": 4 * _MOST_TAGS + 8})
    return with_sources_of(own, aids.config) if is_aided else own


def _frame(seen: Sightings, stamp_ns: int, camera: Declared, base_T_imu: Pose) -> FeatureFrame:
    once = np.flatnonzero((seen.ids[:, None] == seen.ids).sum(axis=1) == 1)
    # Going by id picks the same ones from picture to picture, and spreads them over a grid.
    seen = seen.select(once[np.argsort(seen.ids[once] * 0.618034 % 1.0)[:_MOST_TAGS]])
    ids = (4 * seen.ids[:, None] + np.arange(4)).ravel()
    points, covariances = seen.points.reshape(-1, 3), seen.covariances.reshape(-1, 3, 3)
    mount = base_T_imu @ camera.imu_T_camera
    return FeatureFrame(stamp_ns, points, ids, None, 4.0 * covariances, None, mount, camera.sensor)
