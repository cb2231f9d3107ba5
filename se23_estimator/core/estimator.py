"""The estimator that the node and offline runs both drive."""

import copy
import math
import operator
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from . import funnel_filter, paper
from . import rotation as rot
from .belief import NEVER, Belief, configured_belief, first_belief
from .config import Config
from .errors import InputError
from .funnel import Errors
from .health import Health
from .imu_check import ImuCheck
from .landmarks import LandmarkMap
from .ledger import FrameLedger
from .observation import Observation, observe
from .output import estimate_at, table_of
from .parameters import require_live
from .pose import IDENTITY, Pose, checked_pose
from .predict import Reading
from .rotation import Array, Floats, Vec3
from .stamps import LONGEST_GAP_NS, FrameClock, JumpWatch
from .timeline import Step, Timeline
from .types import Estimate, FeatureFrame, ImuSample, Status
from .verdict import Verdict

_LARGEST_READING = 1e5
_HOUSEKEEPING_NS = 100_000_000
_MAX_WAITING_FRAMES = 256


class Estimator:
    """Feed it samples and frames as they arrive, and ask for the estimate at any time.

    `landmarks` gives positions by id, as `load_map` returns them. `base_T_imu` is where the IMU
    sits on the base. Faulty data is dropped and shows in `status()`; only a malformed argument
    raises `InputError`. docs/library.md lists the public methods; the other members serve this
    package's node and offline runs.
    """

    def __init__(
        self,
        config: Config | None = None,
        landmarks: Mapping[int, Floats] | None = None,
        base_T_imu: Pose = IDENTITY,
    ) -> None:
        self._config = config = config or Config()
        if config.map_file and landmarks is None:
            raise InputError("map_file is set: pass landmarks=load_map(config.map_file)")
        self._map = LandmarkMap(landmarks or {})
        self.health = Health()
        self.ledger = FrameLedger(config, self.health)
        self._samples = self._restarts = 0
        self._imu_rate = 0.0
        self._frames_have_map = False
        self.on_step: Callable[[Step], None] | None = None
        self.mount(base_T_imu)
        self.reset()

    @property
    def config(self) -> Config:
        return self._config

    def configure(self, changes: Mapping[str, Any]) -> None:
        """Change parameters while running: all of them or, raising `InputError`, none."""
        config = self._config.updated(changes)
        require_live(self._config, config)
        self._config = config
        if self._timeline is not None:
            self._timeline.config = config

    def reset(self) -> None:
        """Forget the state and the placed landmarks, and start as `init` says. Counts go on."""
        self._timeline: Timeline | None = None
        self.newest_ns = self._housekeeping_ns = NEVER
        self._notable_gap_ns = 0
        self._early: deque[FeatureFrame] = deque(maxlen=8)
        self._start_pose: Pose | None = None
        self._diverged = False
        self._jumps = JumpWatch(self.health)
        self._frame_clock = FrameClock(self.health)
        self._imu_check = ImuCheck(self.health)
        self.ledger.placed.clear()
        self.ledger.newest_ns, self.ledger.verdict = None, Verdict()

    def set_pose(self, map_T_base: Pose) -> None:
        """Go on from this pose at rest, keeping the biases. The funnel opens anew."""
        pose = checked_pose(map_T_base.q_xyzw, map_T_base.position, "the initial pose")
        self._diverged = False
        self.ledger.placed.clear()
        if self._timeline is None:
            self._start_pose = pose
            return
        stamp_ns, _, _, old = self._timeline.steps[-1]
        belief = first_belief(stamp_ns, pose @ self._base_T_imu, rot.ZERO, self._config.initial)
        if old is not None:
            belief.gyro_bias, belief.accel_bias = old.gyro_bias, old.accel_bias
        self._timeline.restart_from(belief)

    def add_imu(self, sample: ImuSample) -> None:
        stamp_ns, settings = sample.stamp_ns, self._config.imu
        if type(stamp_ns) is not int:
            stamp_ns = _whole_stamp(stamp_ns)
        w, a = settings.gyro_scale, settings.accel_scale
        try:
            (wx, wy, wz), (ax, ay, az) = sample.gyro, sample.accel
            reading = (
                w * float(wx), w * float(wy), w * float(wz),
                a * float(ax), a * float(ay), a * float(az),
            )  # fmt: skip
        except (TypeError, ValueError) as error:
            raise InputError("a sample's gyro and accel must be three numbers each") from error
        if not math.hypot(*reading) < _LARGEST_READING:
            message = (
                "dropped an IMU sample with NaN, infinity or an absurd value; check the driver"
            )
            self.health.drop("invalid_imu", message)
        elif 0 < stamp_ns - self.newest_ns <= self._notable_gap_ns and not self._jumps.held:
            self._take(stamp_ns, reading)
        else:
            self._take_irregular(stamp_ns, reading)

    def add_frame(self, frame: FeatureFrame) -> None:
        """Apply a frame at its own stamp: now if the IMU has passed it, else when it does."""
        timeline, settings = self._timeline, self._config.features
        stamp_ns = _whole_stamp(frame.stamp_ns) + round(settings.time_offset * 1e9)
        if timeline is None:
            self._early.append(copy.deepcopy(frame))
            return
        self.ledger.frames += 1
        if frame.stamp_ns == 0 and abs(stamp_ns - self.newest_ns) > settings.history * 1e9:
            self.health.drop(
                "frame_zero_stamp",
                f"frame stamps are zero, {self.newest_ns * 1e-9:.3f} s behind the IMU; fill"
                " header.stamp with the time of measurement",
            )
            return
        if not self._frame_clock.admits(stamp_ns, self.newest_ns, round(settings.history * 1e9)):
            if stamp_ns > self.newest_ns:  # Those admitted before the fault showed share it.
                timeline.pending[:] = [
                    each for each in timeline.pending if each.stamp_ns < self.newest_ns + 1e8
                ]
            return
        self.ledger.arrived(stamp_ns, self.newest_ns)
        if stamp_ns <= timeline.steps[0][0]:
            self.health.drops["frame_before_start"] += 1
            return
        imu_T_sensor = IDENTITY
        if frame.base_T_sensor != self._base_T_imu:
            imu_T_sensor = self._imu_T_base @ frame.base_T_sensor
        guess = None if frame.covariances is None else timeline.pose_near(stamp_ns)
        observation = observe(
            frame, stamp_ns, imu_T_sensor, self._map, self._config, self.health, guess
        )
        if frame.map_points is not None:
            # A column of NaN is no map, unless earlier frames had positions in it.
            observation.has_map = self._frames_have_map = (
                self._frames_have_map or observation.has_map
            )
        if self._frame_clock.is_repeat(stamp_ns, np.asarray(frame.points[:4]).tobytes()):
            return
        if len(timeline.pending) >= _MAX_WAITING_FRAMES:
            timeline.pending.pop(0)
            self.health.drop("imu_stalled", "frames pile up while the IMU is silent; check it")
        if observation.mapped is not None and observation.mapped.fit is not None:
            self._imu_check.see_fit(stamp_ns, observation.mapped.fit.q_xyzw, timeline.steps[-1][1])
        timeline.add_frame(observation)

    def estimate(self) -> Estimate | None:
        """Return the estimate at the newest IMU sample, or None before the filter has started."""
        if self._timeline is None or self._timeline.steps[-1][3] is None:
            return None
        return estimate_at(self._timeline.steps[-1], self._imu_T_base, self._imu_rate, self._config)

    def landmarks(self) -> dict[int, Vec3]:
        """Return the map's landmarks, those that frames carried, and those that were placed."""
        given = zip(self._map.ids.tolist(), map(tuple, self._map.positions.tolist()), strict=True)
        return {**self.ledger.placed.positions(), **self.ledger.carried.positions(), **dict(given)}

    def status(self) -> Status:
        ledger, belief = self.ledger, self._timeline.steps[-1][3] if self._timeline else None
        timeout_ns = self._config.features.timeout * 1e9
        state, warnings = self.state(), self.health.active()
        if self._diverged:
            warnings["diverged"] = self.health.messages["diverged"]
        fresh = ledger.newest_ns is not None and ledger.interval_s > 0.0
        if ledger.newest_ns is not None:
            fresh &= self.newest_ns - ledger.newest_ns < max(timeout_ns, 3e9 * ledger.interval_s)
        drifting = belief is not None and (
            not belief.on_map or belief.fitted_ns - belief.mapped_ns > timeout_ns
        )
        return Status(
            state=state,
            mode="odometry" if drifting else "localisation",
            gain=ledger.verdict.gain,
            imu_samples=self._samples,
            frames=ledger.frames,
            frames_used=ledger.used,
            imu_rate_hz=self._imu_rate,
            frame_rate_hz=1.0 / ledger.interval_s if fresh else 0.0,
            frame_latency_s=ledger.latency_s,
            points=ledger.points,
            inliers=ledger.verdict.inliers,
            placed_landmarks=len(ledger.placed),
            funnel_margin=None if state == "coasting" else ledger.verdict.margin,
            relocalisations=ledger.relocalisations,
            restarts=self._restarts,
            gyro_bias=belief.gyro_bias if belief else rot.ZERO,
            accel_bias=belief.accel_bias if belief else rot.ZERO,
            drops={cause: count for cause, count in self.health.drops.items() if count},
            warnings=warnings,
        )

    def state(self) -> str:
        belief = self._timeline.steps[-1][3] if self._timeline else None
        if belief is None:
            return "diverged" if self._diverged else "waiting"
        allowed = self._config.features.timeout + self.ledger.latency_s
        if belief.funnel is None or self.newest_ns - belief.fitted_ns > allowed * 1e9:
            return "coasting"
        closed = belief.funnel.is_closed(self.newest_ns, self._config.ppf)
        return "tracking" if closed else "converging"

    def mount(self, base_T_imu: Pose) -> None:
        self._base_T_imu = checked_pose(base_T_imu.q_xyzw, base_T_imu.position, "base_T_imu")
        self._imu_T_base = self._base_T_imu.inverse()

    def landmarks_to_show(self, most: int) -> tuple[list[Vec3], list[Vec3]]:
        """Return at most so many known positions, and so many placed ones."""
        known = self._map.positions[:: len(self._map) // most + 1].tolist()
        known = [*known, *self.ledger.carried.latest(most), *self.ledger.nameless[:most].tolist()]
        return known[:most], self.ledger.placed.latest(most)

    def pose_near(self, stamp_ns: int) -> Pose | None:
        """Return the base's pose at the last sample up to this stamp, once the IMU is there."""
        reached = self._timeline is not None and stamp_ns <= self.newest_ns
        pose = self._timeline.pose_near(stamp_ns) if self._timeline and reached else None
        return pose and pose @ self._imu_T_base

    def bounds(self) -> Errors | None:
        """Return the funnel's bounds at the last frame that had a fit."""
        return self.ledger.verdict.bounds

    def table(self, steps: Sequence[Step]) -> Array:
        return table_of(steps, self._imu_T_base, self._imu_rate, self._config)

    def _take(self, stamp_ns: int, reading: Reading) -> None:
        timeline = self._timeline
        assert timeline is not None
        timeline.add_sample(stamp_ns, reading)
        self.health.elapsed_ns += stamp_ns - self.newest_ns
        self.newest_ns = stamp_ns
        self._samples += 1
        if stamp_ns >= self._housekeeping_ns:
            self._keep_house(timeline, reading)
        if self.on_step is not None:
            self.on_step(timeline.steps[-1])

    def _take_irregular(self, stamp_ns: int, reading: Reading) -> None:
        samples = [(stamp_ns, reading)]
        if self._timeline is not None:
            if not 0 < stamp_ns - self.newest_ns <= self._config.imu.max_gap * 1e9:
                samples = self._jumps.offer(stamp_ns, reading, self.newest_ns)
            elif self._jumps.held:
                self._jumps.discard()
        for stamp_ns, reading in samples:
            gap_ns = stamp_ns - self.newest_ns
            if self._timeline is not None and not 0 < gap_ns <= LONGEST_GAP_NS:
                self.reset()
                self._restarts += 1
                message = f"time jumped by {gap_ns * 1e-9:+.3f} s, as when a bag loops; restarted"
                self.health.warn("time_jump", message)
            if self._timeline is None:
                self._begin(stamp_ns, reading)
            elif gap_ns > self._notable_gap_ns > 0:
                self.health.warn(
                    "imu_gap",
                    f"no IMU sample for {gap_ns * 1e-9:.3f} s; check the driver, the link and the"
                    " computer's load",
                )
            self._take(stamp_ns, reading)

    def _begin(self, stamp_ns: int, reading: Reading) -> None:
        """Open the timeline a nanosecond early, so that a frame at the first stamp has a step."""
        belief = None
        configured = self._config.init == "configured" and self._config.estimator != "paper"
        if configured or self._start_pose is not None:
            belief = configured_belief(
                stamp_ns - 1, reading, self._start_pose, self._base_T_imu, self._config.initial
            )
        first = (stamp_ns - 1, reading, belief.nav if belief else (), belief)
        self._timeline = Timeline(self._config, self._correct, first)
        self.newest_ns = stamp_ns - 1
        while self._early:
            frame = self._early.popleft()
            if frame.stamp_ns + self._config.features.time_offset * 1e9 > stamp_ns - 1e6:
                try:
                    self.add_frame(frame)
                except InputError as error:
                    self.health.drop("bad_cloud", str(error))

    def _keep_house(self, timeline: Timeline, reading: Reading) -> None:
        config, now = self._config, self.newest_ns
        self._housekeeping_ns = now + _HOUSEKEEPING_NS
        timeline.forget_before(now - round(config.features.history * 1e9))
        self._imu_check.see_reading(reading, config)
        if len(timeline.steps) > 2:
            period_ns = (now - timeline.steps[1][0]) / (len(timeline.steps) - 2)
            self._imu_rate = 1e9 / period_ns
            self._notable_gap_ns = round(min(max(5 * period_ns, 3e7), config.imu.max_gap * 1e9))
        belief = timeline.steps[-1][3]
        silence = 0.0 if belief is None else (now - max(belief.fitted_ns, belief.started_ns)) * 1e-9
        if silence > 4.0 * config.features.timeout:
            self.health.warn(
                "coasting",
                f"coasting on the IMU: no frame has fixed the pose for {silence:.1f} s, and the"
                " error grows until one does",
            )
        else:
            self.health.clear("coasting")

    def _correct(self, belief: Belief | None, observation: Observation, dt: float) -> Belief | None:
        assert self._timeline is not None
        config, force = self._config, self._timeline.recent_force
        if belief is None and not self._diverged:
            belief = funnel_filter.start(observation, force, self._base_T_imu, config)
            if belief is not None and config.estimator == "paper" and config.init == "configured":
                # Algorithm 1 has no step without a frame, so its run begins at the first.
                reading = self._timeline.steps[-1][1]
                belief = configured_belief(
                    belief.stamp_ns, reading, None, self._base_T_imu, config.initial
                )
        if belief is None:
            dropped = observation.has_map or config.landmarks.place == "never"
            dropped |= config.estimator == "paper"
            tracks = observation.tracks
            verdict = Verdict(unplaced=len(tracks.ids) if tracks and dropped else 0)
        elif config.estimator == "paper":
            verdict = paper.correct(belief, observation, dt, config)
        else:
            verdict = funnel_filter.correct(belief, observation, force, config)
        if verdict.diverged and config.estimator != "paper":
            belief = None
            self.health.warn(
                "breakdown",
                "a frame broke the filter's arithmetic, so it starts anew; look for absurd"
                " covariances or noise figures",
            )
        elif verdict.diverged:
            belief, self._diverged = None, True
            self.health.warn(
                "diverged",
                "estimator paper diverged, and gives no estimate until it is reset; lower its"
                " gains, raise the frame rate, or use estimator ppf",
            )
        if not observation.reported:
            observation.reported = True
            self.ledger.record(observation, verdict, belief, config)
        return belief


def _whole_stamp(stamp_ns: Any) -> int:
    try:
        return operator.index(stamp_ns)
    except TypeError:
        raise InputError(f"stamps are integer nanoseconds, not {stamp_ns!r}") from None
