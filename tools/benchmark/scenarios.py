"""The reference scenarios, and each contender's run through one."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from scenes.tag_scene import TagScene
from se23_estimator import Config, Estimator, FeatureFrame, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.asl import read_flight
from se23_estimator.datasets.flight import Flight, with_paper_noise
from se23_estimator.datasets.made_features import stereo_frames, uniform_frames
from se23_estimator.datasets.source import Source
from se23_estimator.datasets.trajectory import Trajectory
from se23_estimator.evaluation.errors import SETTLING_S, Comparison, compare
from se23_estimator.evaluation.recording import Recording, consistency, integrity
from se23_estimator.evaluation.replay import arrivals, replay

from .peer import Peer, block_diagonal

SCENARIOS = ("uniform", "paper", "stereo")
ESTIMATORS = ("ppf", "ppf_kalman")
PEER_GYRO_NOISE, PEER_ACCEL_NOISE = 1e-3, 3e-2


@dataclass(frozen=True)
class Data:
    """Every sequence found; the flights long enough to judge; the one for single-flight figures."""

    folder: Path
    paths: dict[str, Path]
    flights: dict[str, Flight]
    reference: str


@dataclass(frozen=True)
class Case:
    flight: Flight
    frames: list[FeatureFrame]
    settings: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Outcome:
    estimator: Estimator
    recording: Recording
    comparison: Comparison


def find_sequences(folder: Path) -> dict[str, Path]:
    roots = (path.parents[1] for path in sorted(folder.rglob("imu0/data.csv")))
    return {(root.parent if root.name == "mav0" else root).name: root for root in roots}


def load(path: Path) -> Flight:
    with Source(path) as source:
        return read_flight(source)


def case_of(flight: Flight, scenario: str, rate: float = 20.0) -> Case:
    frames = list((stereo_frames if scenario == "stereo" else uniform_frames)(flight, rate))
    if scenario == "paper":
        return Case(with_paper_noise(flight, 0), frames, {"imu.gyro_noise_density": 0.008})
    return Case(flight, frames)


def run_ours(
    case: Case, estimator: str, delay_s: float = 0.0, align: bool = False, **more: Any
) -> Outcome:
    config = Config().updated({**case.settings, "estimator": estimator, **more})
    ours = Estimator(config, base_T_imu=case.flight.base_T_imu)
    recording = replay(ours, arrivals(case.flight, case.frames, delay_s))
    return Outcome(ours, recording, against_truth(recording.trajectory, case, align))


def run_scene(scene: TagScene, estimator: str, events: Any = None, **settings: Any) -> Outcome:
    config = Config().updated({"estimator": estimator, **settings})
    ours = Estimator(config, base_T_imu=scene.flight.base_T_imu)
    recording = replay(ours, events or scene.events())
    return Outcome(ours, recording, against_truth(recording.trajectory, Case(scene.flight, [])))


def bound_of(outcome: Outcome) -> tuple[float, float]:
    return integrity(outcome.recording, outcome.comparison)


def against_truth(estimate: Trajectory, case: Case, align: bool = False) -> Comparison:
    assert case.flight.truth is not None
    comparison = compare(estimate, case.flight.truth, align)
    assert comparison is not None
    return comparison


def errors_of(comparison: Comparison, after_s: float = SETTLING_S) -> np.ndarray:
    """Return the RMS errors in degrees, cm and cm/s."""
    rms = comparison.rms(after_s)
    assert rms is not None
    speed = rms["velocity_m_s"] or np.nan
    return np.array([rms["attitude_deg"], 100.0 * rms["position_m"], 100.0 * speed])


def consistency_of(outcome: Outcome, after_s: float = SETTLING_S) -> np.ndarray:
    return consistency(outcome.recording, outcome.comparison, after_s)


def true_biases(flight: Flight) -> np.ndarray:
    """Return the biases at each sample. Where the truth has none, use hindsight instead."""
    assert flight.truth is not None
    if flight.true_biases is None:
        table = run_ours(case_of(flight, "uniform"), "ppf_kalman").recording.columns("bgx", 6)
        return np.tile(np.median(table[len(table) // 4 :], axis=0), (len(flight.stamps_ns), 1))
    index = flight.truth.stamps_ns.searchsorted(flight.stamps_ns)
    return flight.true_biases[np.minimum(index, len(flight.truth) - 1)]


class PeerRun:
    """The peer's IMU readings are averaged and freed of bias here, outside its timed loop."""

    def __init__(
        self, case: Case, biases: np.ndarray, noise_scale: float = 1.0, feature_scale: float = 1.0
    ) -> None:
        flight = case.flight
        assert flight.truth is not None
        first = int(flight.stamps_ns.searchsorted(case.frames[0].stamp_ns))
        self._stamps_ns = flight.stamps_ns[first:]
        self._imu_T_base = flight.base_T_imu.inverse()
        readings = (np.hstack([flight.gyro, flight.accel]) - biases)[first:]
        means = 0.5 * (readings[1:] + readings[:-1])
        frames = {frame.stamp_ns: frame for frame in case.frames if len(frame.points)}
        updates = [frames.get(stamp_ns) for stamp_ns in self._stamps_ns[1:].tolist()]
        self._variance_scale = feature_scale**2
        self._round_noise = (0.05 * feature_scale) ** 2 * np.eye(3 * len(case.frames[0].points))
        self._imu_T_sensor = self._imu_T_base @ case.frames[0].base_T_sensor
        self._turn = rot.to_matrix(self._imu_T_sensor.q_xyzw)
        dts = (np.diff(self._stamps_ns) * 1e-9).tolist()
        self._steps = list(zip(means[:, :3], means[:, 3:], dts, updates, strict=True))
        _, truth = flight.truth.carrying(flight.base_T_imu).at(self._stamps_ns[:20])
        seconds = (truth.stamps_ns[-1] - truth.stamps_ns[0]) * 1e-9
        velocity = (truth.positions[-1] - truth.positions[0]) / seconds
        velocity = velocity if truth.velocities is None else truth.velocities[0]
        gyro_noise = case.settings.get("imu.gyro_noise_density", PEER_GYRO_NOISE)
        noise = gyro_noise * noise_scale, PEER_ACCEL_NOISE * noise_scale
        self._start = (truth.q_xyzw[0], truth.positions[0], velocity, *noise)

    def _measured(self, frame: FeatureFrame) -> tuple:
        points, turn = frame.points, self._turn
        if self._imu_T_sensor != Pose():
            points = points @ turn.T + self._imu_T_sensor.position
        if frame.covariances is None:
            return points, frame.map_points, self._round_noise
        blocks = self._variance_scale * turn @ frame.covariances @ turn.T
        return points, frame.map_points, block_diagonal(blocks)

    def filter_only(self) -> None:
        peer = Peer(*self._start)
        predict = peer.filter.predict
        for gyro, accel, dt, update in self._steps:
            predict(gyro, accel, dt)
            if update is not None:
                peer.update(*self._measured(update))

    def trajectory(self) -> Trajectory:
        peer = Peer(*self._start)
        rows = [peer.row()]
        for gyro, accel, dt, update in self._steps:
            peer.filter.predict(gyro, accel, dt)
            if update is not None:
                peer.update(*self._measured(update))
            rows.append(peer.row())
        table = np.array(rows)
        of_imu = Trajectory(self._stamps_ns, table[:, :3], table[:, 3:7], table[:, 7:])
        return of_imu.carrying(self._imu_T_base)
