"""The estimator without any sensor: the IMU, the history, the channels, and what is published."""

import math
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

from .channels.channel import Channel, Declared
from .channels.earth import Earth
from .channels.host import Host
from .channels.rest import RestBallot
from .channels.sensor import Sensor
from .config import Config
from .ekf.clones import ZUPT_CLONE
from .ekf.prediction import Reading
from .errors import InputError
from .fusion.filter import Filter
from .fusion.history import ASSUMPTION_RANK, Event, History, Outcome, Step
from .fusion.power_on import PowerOn
from .fusion.remembered import Remembered, remembered_of, with_biases
from .fusion.result import Result
from .fusion.starting import restarted_at, started_as_configured, started_at
from .geometry.geodesy import Datum
from .geometry.pose import Pose, checked_pose
from .geometry.rotation import Array
from .health import Health
from .imu.offset_search import OffsetSearch
from .imu.samples import ImuInput
from .imu.stamp_jumps import LONGEST_GAP_NS
from .imu.watch import ImuWatch
from .integrity.bound import alert_limits
from .integrity.diagnoser import Diagnoser
from .parameters import Parameter, nearest, require_live, values_of, walk
from .report.interpolation import InterpolatedOutput
from .report.local_odometry import LocalOdometry
from .report.monitor import Monitor
from .report.output import Output
from .report.placement import Placement
from .types import NEVER, Calibration, Estimate, ImuSample, LocalEstimate, Status

_HOUSEKEEPING_NS = 100_000_000
_POWER_ON = PowerOn()

_Query = TypeVar("_Query", bound=Callable[..., Any])


def recovering(query: _Query) -> _Query:
    """Wrap a query so that, if it raises, the filter restarts and the query is asked again."""

    @wraps(query)
    def guarded(engine: "Engine", *arguments: Any) -> Any:
        try:
            return query(engine, *arguments)
        except Exception as error:
            engine.recover(error)
            return query(engine, *arguments)

    return cast(_Query, guarded)


class Engine:
    """`sources_of` lists the sources for some settings, and `load` finds a type's class."""

    def __init__(
        self,
        config: Config,
        base_T_imu: Pose,
        filter_: Filter,
        sources_of: Callable[[Config], Mapping[str, Declared]],
        load: Callable[[str], type[Sensor]],
    ) -> None:
        self.history, self.health = history, health = History(config, filter_), Health()
        self._imu, self._watch = ImuInput(history, health), ImuWatch(history, health)
        diagnoser = Diagnoser(history, health)
        self.host = host = Host(history, health, diagnoser, RestBallot(history), Earth(history))
        self.channels, self._sources_of = host.channels, sources_of
        for name, declared in sources_of(config).items():
            try:
                channel = self.channels[name] = Channel(
                    name, load(declared.source.type), declared, host
                )
                if declared.is_named and not channel.message_types:
                    raise InputError(f"the type {declared.source.type} takes no entry in sources")
            except InputError as error:
                raise InputError(f"source {name!r}: {error}") from error
        self._search, self.placement = OffsetSearch(history), Placement(host)
        self.monitor = Monitor(host, self._imu, self.placement)
        self._output = Output(has_covariance=config.estimator != "paper")
        self._interpolated = InterpolatedOutput(self._output)
        self.local = LocalOdometry(history) if config.publish_odom_tf else None
        self.on_step: Callable[[Step], None] | None = None
        self._start_pose: Pose | None = None
        self._saved_pose: Pose | None = None
        self._round_ns = NEVER
        self.mount(base_T_imu)

    @property
    def config(self) -> Config:
        return self.history.config

    def configure(self, changes: Mapping[str, Any]) -> None:
        """Change parameters while running: all of them or, raising `InputError`, none."""
        config = self.config.updated(changes)
        require_live(self.config, config)
        sources = self._sources_of(config)
        prepared = [each.prepared(config, sources[n].source) for n, each in self.channels.items()]
        old, self.history.config = self.config.imu, config
        for apply in prepared:
            apply()
        for channel in self.channels.values():
            if f"{channel.group}.enabled" in changes:
                channel.revive()
        rescaled = (config.imu.gyro_scale, config.imu.accel_scale) != (
            old.gyro_scale,
            old.accel_scale,
        )
        if rescaled and self.health.diagnosis is not None:
            self.reset()  # The biases and the calibration have taken the blame for the old units.
        elif rescaled:
            self._forget_diagnosis()
        self.history.regular_s = min(self.history.regular_s, config.imu.max_gap)

    def parameters(self) -> dict[str, Any]:
        """Return every parameter's value, those of the named sources' own types included."""
        return {name: value for name, _, value in self.definitions()}

    def definitions(self) -> Iterator[tuple[str, Parameter, Any]]:
        yield from walk(self.config)
        for channel in self.channels.values():
            if channel.is_named and channel.settings is not None:
                shared = values_of(channel.source)
                for name, definition, value in walk(channel.settings):
                    if name not in shared:
                        yield f"{channel.group}.{name}", definition, value

    def reset(self) -> None:
        """Forget all that was estimated and diagnosed, and start as `init` says. Counts go on."""
        self.history.remembered = None
        self._restart()
        self._forget_diagnosis()
        for channel in self.channels.values():
            channel.revive()

    def resume(self, remembered: Remembered) -> None:
        """Start from what was learnt before a restart. Call it before the first sample."""
        self.history.remembered, self._saved_pose = remembered, remembered.map_T_base
        config, saved = self.config, remembered.georeference
        if not saved:
            return
        is_same = (config.datum, config.datum_yaw) == (tuple(saved["datum"]), saved["datum_yaw"])
        if any(config.datum) and not is_same:
            self._saved_pose = None  # It is in another map.
        else:
            own_map = config.own_map if any(config.own_map) else saved["own_map"]
            self.history.config = config.updated({**saved, "own_map": own_map})

    @recovering
    def remembered(self) -> Remembered | None:
        """Return what a restart is to keep. Under a diagnosis, that is only what it began with."""
        latest, before = self.history.latest, self.history.remembered
        if self.health.diagnosis is not None:
            given = self.config.initial
            stddevs = (given.gyro_bias_stddev,) * 3
            return before or Remembered(given.gyro_bias, stddevs, given.accel_bias, {})
        if latest is None or not latest.state.is_sound():
            return None
        estimate, pose = self.estimate(), self._saved_pose
        if estimate and (latest.epochs.is_resumed or not self.placement.is_unplaced(latest)):
            pose = Pose(estimate.q_xyzw, estimate.position)
        config = self.config
        saved = {name: getattr(config, name) for name in ("datum", "datum_yaw", "own_map")}
        saved |= self.host.earth.parameters()
        return remembered_of(latest.state, config, before)._replace(
            map_T_base=pose, georeference=saved if any(saved["datum"]) else None
        )

    def set_pose(self, map_T_base: Pose) -> None:
        """Go on from this pose at rest, keeping the biases. The funnel opens anew."""
        pose = checked_pose(map_T_base.q_xyzw, map_T_base.position, "the initial pose")
        if not self.history.steps:
            self._start_pose = pose
            return
        stamp_ns, reading, _, old, imu = self.history.steps[-1]
        new = started_at(stamp_ns, pose @ self.history.base_T_imu, self.config)
        new = new._replace(state=with_biases(new.state, self.history.remembered))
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
                if stamp_ns >= self._round_ns + _HOUSEKEEPING_NS:
                    self._keep_house()
                if self.local is not None:
                    self.local.advance(self._output.imu_T_base)
            except Exception as error:
                self.recover(error)
                return
            if self.on_step is not None:
                self.on_step(history.steps[-1])

    def add(self, name: str, message: Any, topic: str = "") -> None:
        """Apply a source's message at its own stamp: now if the IMU has passed it, else then.

        `topic` is the one that it came on, for a source that reads several.
        """
        if (channel := self.channels.get(name) or self.channels.get(name.lower())) is None:
            hint = nearest(name, list(self.channels))
            raise InputError(f"there is no source {name!r}; did you mean {hint}?")
        if events := channel.take(message, topic):
            try:
                self._queue(events)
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

    @recovering
    def estimate(self) -> Estimate | None:
        """Return the estimate at the newest IMU sample, or None before the filter has started."""
        return self._estimate_by(self._output)

    @recovering
    def interpolated_estimate(self) -> Estimate | None:
        """Return `estimate` with an interpolated covariance, which is cheaper at the IMU's rate."""
        return self._estimate_by(self._interpolated)

    @recovering
    def local_estimate(self) -> LocalEstimate | None:
        """Return the base in the odometry frame, if `publish_odom_tf` is set and it has begun."""
        local, history = self.local, self.history
        if local is None or history.latest is None or local.stamp_ns != history.newest_ns:
            return None
        pose, step, output = local.pose, history.steps[-1], self._output
        motion = output.made_at(step) or output.estimate_at(step, self._imu.rate_hz)
        return LocalEstimate(
            local.stamp_ns,
            pose.position,
            pose.q_xyzw,
            motion.body_velocity,
            motion.angular_velocity,
            local.covariance(),
            motion.twist_covariance,
        )

    @recovering
    def calibration(self) -> Calibration:
        return self.monitor.calibration()

    @recovering
    def status(self) -> Status:
        status, estimate = self.monitor.status(), self.estimate()
        if estimate is None or math.isinf(estimate.position_bound):
            return status
        return replace(
            status,
            position_bound=estimate.position_bound,
            attitude_bound=estimate.attitude_bound,
            horizontal_bound=estimate.horizontal_bound,
            vertical_bound=estimate.vertical_bound,
            trusted=self.trusts(estimate),
        )

    def datum(self) -> Datum | None:
        """Return where the map lies on the Earth, once that is known."""
        return self.host.earth.of_the_map()

    def map_T_own(self) -> Pose:
        return self.host.earth.map_T_own()

    @property
    def is_stalled(self) -> bool:
        return self._imu.is_stalled

    def trusts(self, estimate: Estimate | None) -> bool:
        if estimate is None or not self.may_trust():
            return False
        position, horizontal, vertical = alert_limits(self.config)
        return (
            estimate.position_bound < position
            and estimate.horizontal_bound < horizontal
            and estimate.vertical_bound < vertical
        )

    def may_trust(self) -> bool:
        """Tell whether nothing but its bounds now decides whether the pose is trusted."""
        latest = self.history.latest
        if latest is None or self.health.diagnosis is not None or self.is_stalled:
            return False
        return not self.placement.is_unplaced(latest)

    def mount(self, base_T_imu: Pose) -> None:
        self.history.base_T_imu = checked_pose(base_T_imu.q_xyzw, base_T_imu.position, "base_T_imu")
        self._output.imu_T_base = self.history.base_T_imu.inverse()

    def table(self, steps: Sequence[Step], unplaced: Sequence[bool]) -> Array:
        return self._output.table_of(steps, self._imu.rate_hz, unplaced)

    def _estimate_by(self, output: Output | InterpolatedOutput) -> Estimate | None:
        latest = self.history.latest
        if latest is None or not self.placement.is_shown(latest):
            return None
        step, is_unplaced = self.history.steps[-1], self.placement.is_unplaced(latest)
        return output.estimate_at(step, self._imu.rate_hz, is_unplaced)

    def _restart(self) -> None:
        parts = self.history, self._imu, self._watch, self.host.rest, self._search, self.monitor
        for part in parts:
            part.clear()
        for channel in self.channels.values():
            channel.clear()
        self._start_pose, self._saved_pose, self._round_ns = None, None, NEVER

    def _forget_diagnosis(self) -> None:
        self.host.diagnoser.clear()
        for channel in self.channels.values():
            channel.driver.forget_diagnosis()

    def _begin(self, stamp_ns: int, reading: Reading) -> None:
        """Open the history a nanosecond early, so that a sample at the first stamp has a step."""
        history, config, first = self.history, self.config, None
        if history.steps:
            jump = (stamp_ns - history.newest_ns) * 1e-9
            message = f"time jumped by {jump:+.3f} s, as when a bag loops; restarted"
            self.monitor.record_restart("time_jump", message)
            self._restart()
            self.host.diagnoser.forget_time()
        if self._start_pose or (config.init == "configured" and config.estimator != "paper"):
            first = started_as_configured(
                stamp_ns - 1, reading, self._start_pose, history.base_T_imu, config
            )
            first = first._replace(state=with_biases(first.state, history.remembered))
        history.start(stamp_ns - 1, reading, first, self._watch.statistics)
        for name, channel in self.channels.items():
            for message in channel.driver.take_early(stamp_ns):
                try:
                    self.add(name, message)
                except InputError as error:
                    channel.drop(channel.driver.causes.invalid, str(error))

    def _queue(self, events: Sequence[Event]) -> None:
        """Put events into the history, and pass on their outcomes.

        An event with no parts has nothing to fuse, and is only reported.
        """
        history = self.history
        if events[0].parts:
            history.add(*events)
        else:
            history.outcomes.append(Outcome(events[0], Result(), history.latest, ()))
        self._digest()

    def _digest(self) -> None:
        """Pass on what became of the events that were applied."""
        outcomes = self.history.outcomes
        while outcomes:
            event, result, _, _ = outcome = outcomes.pop(0)
            if (channel := self.channels.get(event.source)) is not None:
                channel.digest(outcome)
            elif result.failure is not None:
                raise result.failure
            if result.failure is None:
                self.monitor.record(outcome)
            if result.fit is not None and (model := event.parts[0][0]).policy.on_map:
                self._search.see_fit(model.sensor, event.stamp_ns, result.fit.q_xyzw)

    def _keep_house(self) -> None:
        """Trim the history, and run the channels' and the monitor's work at 10 Hz."""
        history, now_ns, latest = self.history, self.history.newest_ns, self.history.latest
        seconds = 0.0 if self._round_ns == NEVER else (now_ns - self._round_ns) * 1e-9
        self._round_ns, is_parked = now_ns, latest is not None and latest.state.has(ZUPT_CLONE)
        history.forget_before(now_ns - round(self.config.features.history * 1e9))
        if self._is_powering_on():
            parts = [(_POWER_ON, self._saved_pose)]
            history.add(Event(now_ns + 2 * Filter.slack_ns, parts, ASSUMPTION_RANK))
        # Where nothing measures the speed, steady readings are all that can be known of rest.
        seems_still = not self._watch.statistics.excitation.shows_time_offset and (
            latest is None or latest.provided_ns("velocity") == NEVER
        )
        for channel in self.channels.values():
            if events := channel.keep_house(seconds, is_parked or seems_still):
                self._queue(events)
        self._imu.keep_house()
        self._search.keep_house()
        self.monitor.keep_house(is_parked)
        if self.local is not None:
            self.local.keep_house(seconds)

    def _is_powering_on(self) -> bool:
        config, latest = self.config, self.history.latest
        if config.estimator == "paper" or not (config.publish_odom_tf or self._saved_pose):
            return False
        return latest is None or not (
            latest.epochs.on_map or latest.sources.keys() - {PowerOn.name}
        )
