"""The account of the frames: counts, rates, the warnings they give rise to, the landmarks met."""

from collections.abc import Callable

import numpy as np

from .belief import Belief
from .config import Config
from .health import Health
from .landmarks import LandmarkMemory
from .observation import Observation
from .verdict import Verdict


class FrameLedger:
    def __init__(self, config: Config, health: Health) -> None:
        self.frames = self.used = self.relocalisations = self.points = 0
        self.interval_s = self.latency_s = 0.0
        self.newest_ns: int | None = None
        self.verdict = Verdict()
        self.placed = LandmarkMemory(config.landmarks.max_placed)
        self.carried = LandmarkMemory(config.landmarks.max_placed)
        self.nameless = np.empty((0, 3))
        """The last frame's landmarks, where they have no ids to be remembered by."""
        self.listener: Callable[[int, Verdict], None] | None = None
        self._health = health
        self._carried_ids = b""
        self._on_map = True

    def arrived(self, stamp_ns: int, imu_ns: int) -> None:
        self.latency_s = max(imu_ns - stamp_ns, 0) * 1e-9
        if self.newest_ns is not None and stamp_ns > self.newest_ns:
            interval = (stamp_ns - self.newest_ns) * 1e-9
            self.interval_s += (0.2 if self.interval_s else 1.0) * (interval - self.interval_s)
        if self.newest_ns is None or stamp_ns > self.newest_ns:
            self.newest_ns = stamp_ns

    def record(
        self, observation: Observation, verdict: Verdict, belief: Belief | None, config: Config
    ) -> None:
        self.verdict, self.points = verdict, observation.size
        self.used += verdict.gain != "none"
        self.relocalisations += verdict.relocalised
        self._explain(observation, verdict, config)
        if belief is not None:
            self._remember(observation, verdict, belief, config)
        if self.listener is not None:
            self.listener(observation.stamp_ns, verdict)

    def _explain(self, observation: Observation, verdict: Verdict, config: Config) -> None:
        health, mapped = self._health, observation.mapped
        if verdict.held:
            health.drop(
                "frame_far",
                "set aside a frame far outside the funnel; the filter relocalises if more agree",
            )
        if verdict.relocalised:
            health.warn(
                "relocalised",
                "relocalised onto the landmarks; if this repeats, check TF, features.time_offset"
                " and the IMU's units",
            )
        if verdict.surprised:
            health.warn(
                "imu_disagrees",
                "the IMU and the frames disagree beyond their noise (a shock, a clipped sensor); if"
                " this goes on, raise imu.gyro_noise_density and imu.accel_noise_density",
            )
        if verdict.gave_way:
            health.warn(
                "bound_widened",
                "frames are less certain than the funnel, so its bound gives way; see more or"
                " nearer landmarks, or raise ppf.position_final",
            )
        if verdict.unplaced and observation.tracks is not None:
            cure = "or set landmarks.place to always for odometry"
            if config.estimator == "paper":
                cure = "as estimator paper places no landmarks"
            health.drop(
                "unknown_id",
                f"dropped points whose ids are not on the map, such as {observation.tracks.ids[0]};"
                f" check map_file, {cure}",
                verdict.unplaced,
            )
        elif observation.size == 0 or (mapped and not mapped.fit and verdict.errors is None):
            message = "a frame has too few points to fix the pose: it takes three, not in a line"
            if verdict.gain == "none":
                health.drop("too_few_points", message)
            else:
                health.warn("too_few_points", message)
        if verdict.gain == "paper" and (verdict.margin or 0.0) < 0.0:
            health.warn(
                "outside_funnel",
                "estimator paper has left its funnel and may be diverging; lower its gains, raise"
                " the frame rate, or use estimator ppf",
            )

    def _remember(
        self, observation: Observation, verdict: Verdict, belief: Belief, config: Config
    ) -> None:
        if belief.doubt is not None:
            self._health.warn(
                "ambiguous_pose",
                "a flat target allows two poses, and the covariance covers both; move, come"
                " closer or show a second one",
            )
        if belief.on_map and not self._on_map:
            self.placed.clear()
        self._on_map = belief.on_map
        ids, tracks = observation.carried_ids, observation.tracks
        if ids is None and observation.mapped and not config.map_file:
            self.nameless = observation.mapped.matches.landmarks
        if ids is not None and observation.mapped and ids.tobytes() != self._carried_ids:
            self._carried_ids = ids.tobytes()
            self.carried.remember(ids, observation.mapped.matches.landmarks)
        if tracks is None or belief.placed is None or verdict.unplaced or verdict.held:
            return
        variances = np.einsum("ijj->i", tracks.covariances)
        self.placed.remember(tracks.ids, belief.pose.apply(tracks.points), variances)
        fresh = belief.placed.misses == 0
        self.placed.remember(belief.placed.ids[fresh], belief.placed.positions[fresh])
        if observation.has_map:
            self._health.warn(
                "placing",
                f"placing landmarks whose ids are not on the map (such as {tracks.ids[0]}); if"
                " they should be there, check map_file",
            )
        if belief.stamp_ns - belief.mapped_ns > config.features.timeout * 1e9:
            self._health.warn(
                "odometry",
                "odometry: no mapped landmark is in view, so position and heading drift, and the"
                " funnel bounds the error against placed landmarks only",
            )
