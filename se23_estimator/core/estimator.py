"""The estimator that the node and offline runs both drive."""

import math
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

from .calibration.extrinsics import corrected_mount, sensor_blocks, time_offset_of
from .config import Config
from .ekf.prediction import Reading
from .errors import InputError
from .filter import Filter, Result
from .gaussian_sum import GaussianSum
from .geometry.pose import IDENTITY, Pose, checked_pose
from .geometry.rotation import Array, Floats, Vec3
from .health import Health
from .input.frames import FrameInput
from .input.history import Event, History, Outcome, Step
from .input.imu import ImuInput
from .input.imu_watch import ImuWatch
from .input.offset_search import OffsetSearch
from .input.poses import PoseInput
from .input.rest import RestDetector
from .input.stamp_jumps import LONGEST_GAP_NS
from .input.wheels import WheelInput
from .landmarks.landmark_map import LandmarkMap, PointMap
from .paper_filter import PaperFilter
from .parameters import require_live
from .report.monitor import Monitor
from .report.output import Output
from .sources.floor import Floor
from .sources.starting import restarted_at, started_as_configured, started_at
from .sources.wheels import Wheels
from .tags import Tag
from .types import (
    NEVER,
    Calibration,
    Estimate,
    FeatureFrame,
    ImuSample,
    PoseSample,
    Status,
    WheelSample,
)

_HOUSEKEEPING_NS = 100_000_000
_WHEELS, _FLOOR = Wheels(), Floor()

_Query = TypeVar("_Query", bound=Callable[..., Any])


def _recovering(query: _Query) -> _Query:
    """If a query raises, the state is at fault: start anew, and answer from there."""

    @wraps(query)
    def guarded(estimator: "Estimator", *arguments: Any) -> Any:
        try:
            return query(estimator, *arguments)
        except Exception as error:
            estimator.recover(error)
            return query(estimator, *arguments)

    return cast(_Query, guarded)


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
        config = config or Config()
        if config.map_file and landmarks is None:
            raise InputError("map_file is set: pass landmarks=load_map(config.map_file)")
        is_paper = config.estimator == "paper"
        self.map, self.health = LandmarkMap(landmarks or {}), Health()
        self.history = history = History(config, PaperFilter() if is_paper else GaussianSum())
        self._imu, self._watch = ImuInput(history, self.health), ImuWatch(history, self.health)
        self.frames = FrameInput(history, self.map, self.health)
        self._wheels, self._poses = (
            WheelInput(history, self.health),
            PoseInput(history, self.health),
        )
        self._rest, self._search = RestDetector(history), OffsetSearch(history)
        inputs = self._imu, self.frames, self._wheels, self._poses
        self.monitor = Monitor(history, *inputs, self.health)
        self._output = Output(has_covariance=not is_paper)
        self.on_step: Callable[[Step], None] | None = None
        self._start_pose: Pose | None = None
        self._next_round_ns = NEVER
        self.mount(base_T_imu)

    @property
    def config(self) -> Config:
        return self.history.config

    def configure(self, changes: Mapping[str, Any]) -> None:
        """Change parameters while running: all of them or, raising `InputError`, none."""
        config = self.config.updated(changes)
        require_live(self.config, config)
        old, self.history.config = self.config.imu, config
        rescaled = (config.imu.gyro_scale, config.imu.accel_scale) != (
            old.gyro_scale,
            old.accel_scale,
        )
        if rescaled and self.health.diagnosis is not None:
            self.reset()  # The biases and the calibration have taken the blame for the old units.
        elif rescaled:
            self.monitor.diagnoser.clear()
        self.history.regular_s = min(self.history.regular_s, config.imu.max_gap)

    def reset(self) -> None:
        """Forget all that was estimated and diagnosed, and start as `init` says. Counts go on."""
        self._restart()
        self.monitor.diagnoser.clear()

    def _restart(self) -> None:
        inputs = self._imu, self._watch, self.frames, self._wheels, self._poses
        for part in (self.history, *inputs, self._rest, self._search, self.monitor):
            part.clear()
        self._start_pose, self._next_round_ns = None, NEVER

    def set_pose(self, map_T_base: Pose) -> None:
        """Go on from this pose at rest, keeping the biases. The funnel opens anew."""
        pose = checked_pose(map_T_base.q_xyzw, map_T_base.position, "the initial pose")
        self.monitor.landmarks.placed.clear()
        if not self.history.steps:
            self._start_pose = pose
            return
        stamp_ns, reading, _, old, imu = self.history.steps[-1]
        new = started_at(stamp_ns, pose @ self.history.base_T_imu, self.config)
        self.history.start(stamp_ns, reading, restarted_at(new, old) if old else new, imu)

    def add_imu(self, sample: ImuSample) -> None:
        history = self.history
        for stamp_ns, reading in self._imu.admit(sample):
            try:
                gap_ns = stamp_ns - history.newest_ns
                if 0 < gap_ns <= LONGEST_GAP_NS:
                    self.health.elapsed_ns += gap_ns
                else:
                    self._begin(stamp_ns, reading)
                history.add_sample(stamp_ns, reading, self._watch.see(stamp_ns, reading))
                if history.outcomes:
                    self._digest()
                if stamp_ns >= self._next_round_ns:
                    self._keep_house()
            except Exception as error:
                self.recover(error)
                return
            if self.on_step is not None:
                self.on_step(history.steps[-1])

    def add_frame(self, frame: FeatureFrame) -> None:
        """Apply a frame at its own stamp: now if the IMU has passed it, else when it does."""
        try:
            if (event := self.frames.admit(frame)) is None:
                return
            assert event.frame is not None
            if not event.parts:
                self.monitor.record(Outcome(event, Result(), self.history.latest, ()))
            elif self.config.estimator == "paper":
                self.history.add(event)
            else:
                self.history.add(event, *self._rest.scene_votes(event.frame))
            self._digest()
        except InputError:
            raise
        except Exception as error:
            self.recover(error)

    def add_pose(self, sample: PoseSample) -> None:
        """Apply a pose, or a position, at its own stamp."""
        if (event := self._poses.admit(sample, not self._expects_landmarks())) is None:
            return
        try:
            self.history.add(event)
            self._digest()
        except Exception as error:
            self.recover(error)

    def add_wheels(self, sample: WheelSample) -> None:
        """Apply a twist at its own stamp. Where no frame comes, the wheels start the filter."""
        alone = not (self._expects_landmarks() or self._poses.samples)
        if (reading := self._wheels.admit(sample, alone)) is None:
            return
        try:
            if at_rest := self._rest.wheels_rest(reading):
                # The floor itself may move, in a lift. The standstill's gate tells.
                reading = reading._replace(
                    variances=(*reading.variances[:2], math.inf), at_rest=True
                )
            events = self._rest.wheel_votes(reading.stamp_ns, at_rest)
            if (mean := self._wheels.averaged(reading)) is not None:
                events.append(Event(mean.stamp_ns, [(_WHEELS, mean)], 1))
            if events:
                self.history.add(*events)
                self._digest()
        except Exception as error:
            self.recover(error)

    def recover(self, error: Exception) -> None:
        """Count and report an unexpected exception, and start anew."""
        where = traceback.extract_tb(error.__traceback__)[-1]
        self._restart()
        self.health.drops["breakdown"] += 1
        self.monitor.record_restart(
            "breakdown",
            f"the filter broke down and starts anew, after {type(error).__name__}: {error}"
            f" (in {where.name}, line {where.lineno}); look for absurd covariances or"
            " noise figures, and otherwise report it",
        )

    @_recovering
    def estimate(self) -> Estimate | None:
        """Return the estimate at the newest IMU sample, or None before the filter has started."""
        if self.history.latest is None:
            return None
        return self._output.estimate_at(self.history.steps[-1], self._imu.rate_hz)

    @_recovering
    def landmarks(self) -> dict[int, Vec3]:
        """Return the map's landmarks as refined, those that frames carried, and the placed."""
        met, given = self.monitor.landmarks, self.map.by_id()
        found = PointMap(
            {**met.placed.positions(), **met.carried.positions(), **given}, given.stddevs
        )
        for key, (position, stddev) in self.monitor.note_refined().points().items():
            if key in found:
                found[key], found.stddevs[key] = position, stddev
        return found

    @_recovering
    def calibration(self) -> Calibration:
        return self.monitor.calibration()

    @_recovering
    def tags(self) -> dict[int, Tag]:
        """Return the tags that were seen, as refined."""
        return self.monitor.note_refined().tags()

    @_recovering
    def status(self) -> Status:
        status, estimate = self.monitor.status(), self.estimate()
        if estimate is None or math.isinf(estimate.position_bound):
            return status
        return replace(
            status,
            position_bound=estimate.position_bound,
            attitude_bound=estimate.attitude_bound,
            trusted=self.trusts(estimate),
        )

    @property
    def is_stalled(self) -> bool:
        return self._imu.is_stalled

    def trusts(self, estimate: Estimate | None) -> bool:
        if estimate is None or self.health.diagnosis is not None or self.is_stalled:
            return False
        return estimate.position_bound < self.config.position_alert_limit

    def mount(self, base_T_imu: Pose) -> None:
        self.history.base_T_imu = checked_pose(base_T_imu.q_xyzw, base_T_imu.position, "base_T_imu")
        self._output.imu_T_base = self.history.base_T_imu.inverse()

    @_recovering
    def sensor_pose(self, frame: FeatureFrame) -> Pose | None:
        """Return about where a frame was taken, once the IMU has reached its stamp."""
        history = self.history
        mount = self.frames.mount_of(frame)
        extrinsics = sensor_blocks(frame.sensor)[0]
        seconds = self.config.time_offset_of(frame.sensor)
        if history.latest is not None and (state := history.latest.state).has(extrinsics):
            seconds += time_offset_of(state, frame.sensor)
            mount = corrected_mount(mount, state.value(extrinsics).tolist())
        stamp_ns = frame.stamp_ns + round(seconds * 1e9)
        pose = history.pose_near(stamp_ns) if stamp_ns <= history.newest_ns else None
        return pose and pose @ mount

    def table(self, steps: Sequence[Step]) -> Array:
        return self._output.table_of(steps, self._imu.rate_hz)

    def _expects_landmarks(self) -> bool:
        return bool(len(self.map) or self.config.tag_map or self.frames.frames)

    def _begin(self, stamp_ns: int, reading: Reading) -> None:
        """Open the history a nanosecond early, so that a frame at the first stamp has a step."""
        history, config, first = self.history, self.config, None
        if history.steps:
            jump = (stamp_ns - history.newest_ns) * 1e-9
            message = f"time jumped by {jump:+.3f} s, as when a bag loops; restarted"
            self.monitor.record_restart("time_jump", message)
            self._restart()
            self.monitor.diagnoser.forget_time()
        if self._start_pose or (config.init == "configured" and config.estimator != "paper"):
            first = started_as_configured(
                stamp_ns - 1, reading, self._start_pose, history.base_T_imu, config
            )
        history.start(stamp_ns - 1, reading, first, self._watch.statistics)
        for frame in self.frames.take_early(stamp_ns):
            try:
                self.add_frame(frame)
            except InputError as error:
                self.health.drop("bad_cloud", str(error))

    def _digest(self) -> None:
        """Pass on what became of the events that were applied."""
        outcomes = self.history.outcomes
        while outcomes:
            event, result, _, _ = outcome = outcomes.pop(0)
            self.monitor.record(outcome)
            if "standstill_refuted" in result.notes:
                self._rest.retract(event.stamp_ns)
            elif result.fit is not None and (source := event.parts[0][0]).policy.on_map:
                self._search.see_fit(source.sensor, event.stamp_ns, result.fit.q_xyzw)

    def _keep_house(self) -> None:
        """Do what ten times a second is enough for."""
        history = self.history
        self._next_round_ns = history.newest_ns + _HOUSEKEEPING_NS
        history.forget_before(history.newest_ns - round(self.config.features.history * 1e9))
        if self.config.planar and self.config.estimator != "paper":
            history.add(Event(history.newest_ns + 2 * Filter.slack_ns, [(_FLOOR, True)], 1))
        self._imu.keep_house()
        self._search.keep_house()
        self.monitor.keep_house()
