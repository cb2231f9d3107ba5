"""Watching the filter: what became of the samples, its state, and the `Status` that tells of it."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from ..calibration.imu_scale import biases_of
from ..channels.channel import Channel
from ..channels.exclusion import Exclusion
from ..channels.host import Host
from ..fusion.context import Effect
from ..fusion.history import Outcome
from ..fusion.model import LINEAR
from ..fusion.power_on import PowerOn
from ..fusion.result import Result
from ..fusion.snapshot import ModelStatus, Snapshot
from ..fusion.standing import Overruled
from ..geometry import rotation as rot
from ..imu.samples import ImuInput
from ..ppf.funnel import share_used
from ..types import NEVER, Calibration, SourceReport, Status
from .calibration_report import calibration_of
from .calibration_warnings import CalibrationWarnings
from .placement import Placement

_STOCKTAKING_NS = 1_000_000_000


class Monitor:
    def __init__(self, host: Host, imu: ImuInput, placement: Placement) -> None:
        self._host, self._history, self._health = host, host.history, host.health
        self._imu, self._placement, self.diagnoser = imu, placement, host.diagnoser
        self._drivers = [channel.driver for channel in host.channels.values()]
        self._exclusion = Exclusion(host)
        self._calibration_warnings = CalibrationWarnings(host.health)
        self.on_calibration: Callable[[int, Calibration], None] | None = None
        self.on_frame: Callable[[Outcome], None] | None = None
        self.on_outcome: Callable[[Outcome], None] | None = None
        self._counts: Counter[str] = Counter()
        self.clear()

    def clear(self) -> None:
        self.last = Result()
        """Of the last frame: a sample that fits the pose, or gives the position."""
        self._next_stock_ns, self._excused_ns = self._history.newest_ns, NEVER
        self._calibration_warnings.clear()

    def record(self, outcome: Outcome) -> None:
        event, result, _, _ = outcome
        if result.effects:
            self._warn_of(result)
        if self.on_outcome is not None:
            self.on_outcome(outcome)
        policy = event.parts[0][0].policy if event.parts else None
        if policy is not None and not (policy.fits_pose or policy.on_map or policy.sees_scene):
            return
        if policy is not None and policy.on_map:
            self._health.warn_if_lasting(
                "heading_unknown",
                "the positions have not shown the heading yet; drive some metres, or without"
                " odometry, speed up and slow down",
                Effect.HEADING_OPEN in result.effects,
            )
        if event.parts or not self.is_corrected():  # One camera of several may be blind.
            self.last = result
        self._counts[result.gain] += 1
        if self.on_frame is not None:
            self.on_frame(outcome)

    def record_restart(self, cause: str, message: str) -> None:
        self._counts["restarts"] += 1
        self._health.warn(cause, message)

    def keep_house(self, is_parked: bool) -> None:
        now_ns, latest = self._history.newest_ns, self._history.latest
        self.diagnoser.keep_house()
        if is_parked and any(map(_is_normally_quiet, self._host.channels.values())):
            self._excused_ns = now_ns
        if latest is not None and self._placement.is_unplaced(latest):
            self._warn_of_no_place(latest)
        else:
            self._health.retract("not_on_map")
            self._warn_of_coasting(latest)
        if latest is not None and latest.overruled is not None:
            self._warn_of_other_side(latest, latest.overruled)
        if now_ns >= self._next_stock_ns:
            self.take_stock()

    def take_stock(self) -> None:
        """Note what has been estimated, and say where that differs from what was declared."""
        history, drivers = self._history, self._drivers
        self._next_stock_ns = history.newest_ns + _STOCKTAKING_NS
        for driver in drivers:
            driver.take_stock()
        self.diagnoser.check(drivers)
        self._exclusion.follow(self._health.diagnosis)
        if history.latest is not None:
            calibration = self.calibration()
            self._calibration_warnings.check(calibration, history.latest, drivers, history.config)
            if self.on_calibration is not None:
                self.on_calibration(history.newest_ns, calibration)

    def calibration(self) -> Calibration:
        history = self._history
        found = calibration_of(history.latest, history.base_T_imu, self._drivers, history.config)
        if self._host.earth.datum is None:
            return found
        return replace(found, parameters=found.parameters | self._host.earth.parameters())

    def is_corrected(self) -> bool:
        """Tell whether frames are being fused, however little each shows."""
        latest = self._history.latest
        return latest is not None and self._is_recent(latest.epochs.corrected_ns)

    def state(self) -> str:
        history, latest = self._history, self._history.latest
        if latest is None or not self._placement.is_shown(latest):
            return "diverged" if history.halted else "waiting"
        observer = latest.observer
        if observer.funnel is not None and self._is_recent(observer.fitted_ns):
            closed = observer.funnel.is_closed(history.newest_ns, history.config.ppf)
            return "tracking" if closed else "converging"
        # A measured position may give no pose fit, and a parked robot needs no new one.
        if latest.epochs.saw_map and self._is_recent(latest.epochs.ranged_ns):
            return "tracking" if latest.is_settled else "converging"
        if self._is_recent(latest.epochs.sighted_ns) and self._tracks_scene(latest):
            return "tracking" if latest.is_settled else "converging"
        return "coasting"

    def status(self) -> Status:
        history, latest, health = self._history, self._history.latest, self._health
        state, warnings, last, counts = self.state(), health.active(), self.last, self._counts
        if history.halted:
            warnings["diverged"] = health.messages["diverged"]
        timeout_ns = history.config.features.timeout * 1e9
        drifting = latest is not None and (
            not latest.epochs.on_map
            or max(latest.epochs.corrected_ns, latest.provided_ns("motion"))
            > latest.epochs.mapped_ns + timeout_ns
        )
        gyro_bias, accel_bias = biases_of(latest.state) if latest else (rot.ZERO, rot.ZERO)
        margin = last.errors and last.bounds and 1.0 - share_used(last.errors, last.bounds)
        placing = (
            c for c in self._host.channels.values() if "position" in (c.driver.provides or ())
        )
        status = Status(
            state=state,
            mode="odometry" if drifting else "localisation",
            gain=last.gain,
            imu_samples=self._imu.samples,
            frames=sum(channel.samples for channel in placing),
            frames_used=counts["ppf"] + counts["kalman"] + counts["paper"],
            imu_rate_hz=self._imu.rate_hz,
            frame_rate_hz=0.0,
            frame_latency_s=0.0,
            points=0,
            inliers=last.counts.get("inliers", 0),
            placed_landmarks=0,
            funnel_margin=None if state == "coasting" else margin,
            relocalisations=counts["relocalised"],
            restarts=counts["restarts"],
            gyro_bias=gyro_bias,
            accel_bias=accel_bias,
            drops={cause: count for cause, count in health.drops.items() if count},
            warnings=warnings,
            frames_by_law=counts["ppf"] + counts["paper"],
            inflations=counts["inflated"],
            sources=self._reports(),
            diagnosis=health.diagnosis,
        )
        for driver in self._drivers:
            status = driver.status(status)
        return status

    def _tracks_scene(self, latest: Snapshot) -> bool:
        """Tell whether what was last sighted gives the motion, with no pose fit."""
        return latest.provided_ns("motion") >= latest.epochs.sighted_ns

    def _is_recent(self, stamp_ns: int) -> bool:
        """Tell whether a stamp is within the timeout, allowing for latency and for slow sources."""
        history, latest = self._history, self._history.latest
        age_s = (history.newest_ns - max(stamp_ns, self._excused_ns)) * 1e-9
        if (late_s := age_s - history.config.features.timeout) <= 0.0:
            return True
        return any(
            late_s <= each.latency_s
            or (latest is not None and age_s <= each.longest_wait_s(latest))
            for each in self._drivers
            if each.channel.samples
        )

    def _reports(self) -> dict[str, SourceReport]:
        channels, latest, now_ns = (
            self._host.channels,
            self._history.latest,
            self._history.newest_ns,
        )
        statuses = {name: ModelStatus() for name, each in channels.items() if each.is_named}
        statuses |= {name: each.status for name, each in latest.sources.items()} if latest else {}
        statuses.pop(PowerOn.name, None)
        return {
            name: SourceReport(
                fused=status.fused,
                rejections=status.rejections,
                last_fused_s=(now_ns - status.last_fused_ns) * 1e-9 if status.fused else None,
                rate_hz=1.0 / status.period_s if status.period_s else 0.0,
                nis=status.nis,
                dof=status.dof,
                noise_scale=math.sqrt(status.learnt.scale.value),
                state=_state_of(channels.get(name), status, now_ns),
            )
            for name, status in statuses.items()
        }

    def _warn_of(self, result: Result) -> None:
        if Effect.RELOCALISED in result.effects:
            self._counts["relocalised"] += 1
            self._health.warn(
                "relocalised",
                "relocalised onto the landmarks or poses; if this repeats, check TF, the time"
                " offset and the IMU's units",
            )
        if Effect.UNTIED in result.effects:
            self._health.warn(
                "maps_untied",
                "the fixes and the tags, poses or anchors are in two maps, and only the first is"
                " fused until it is known how they lie; drive some metres where both are heard",
            )
        if Effect.INFLATED in result.effects:
            self._counts["inflated"] += 1
            cure = "if this goes on, raise imu.gyro_noise_density and imu.accel_noise_density"
            if self._history.config.calibration.learn_noise:
                cure = "if no other warning names the cause and this goes on, check the IMU's range"
            self._health.warn(
                "imu_disagrees",
                "the IMU and the other sensors disagreed beyond their noise, as after a shock, a"
                f" clipped reading, or before a wrong time offset or mount is found; {cure}",
            )

    def _warn_of_other_side(self, latest: Snapshot, lost: Overruled) -> None:
        metres, radians = lost.separation(latest.state.navigation.position)
        if metres > self._history.config.ppf.position_final or radians > LINEAR:
            self._health.warn(
                "jump_unconfirmed",
                f"followed {lost.source!r} by {metres:.2f} m and {math.degrees(radians):.0f}"
                " degrees that the other sensors deny, so the bound covers both sides; give an"
                " initialpose if the new place is right",
            )

    def _warn_of_no_place(self, latest: Snapshot) -> None:
        names = " or ".join(map(repr, self._placement.awaited)) or "a source"
        what = "the pose was saved before the restart, and the robot may have been moved since"
        if not latest.epochs.is_resumed:
            what = "nothing has placed the robot on the map yet, so its pose there is not trusted"
        self._health.warn(
            "not_on_map", f"{what}; wait for {names} to place it, or give an initialpose"
        )

    def _warn_of_coasting(self, latest: Snapshot | None) -> None:
        history, seconds = self._history, 0.0
        if latest is not None:
            since_ns = max(latest.epochs.corrected_ns, latest.epochs.started_ns, self._excused_ns)
            seconds = (history.newest_ns - since_ns) * 1e-9
        if latest is None or seconds <= 4.0 * history.config.features.timeout:
            self._health.clear("coasting")
            return
        aids = "".join(
            f"{name!r} and "
            for name, (status, _) in latest.sources.items()
            if name in self._host.channels
            and self._host.channels[name].samples
            and self._is_recent(status.last_ns)
        )
        self._health.warn(
            "coasting",
            f"coasting on {aids}the IMU: no landmark or position was fused for {seconds:.1f} s, so"
            " the error grows",
        )


def _is_normally_quiet(channel: Channel) -> bool:
    """Tell whether a source that speaks only in motion had spoken when the robot stopped."""
    return channel.driver.is_quiet_at_rest and channel.is_heard and channel.is_on


def _state_of(channel: Channel | None, status: ModelStatus, now_ns: int) -> str:
    if channel is not None and not channel.source.enabled:
        return "off"
    if channel is not None and channel.faults:
        return "failed"
    if channel is not None and channel.is_left_out:
        return "gated"
    if status.last_ns == NEVER:
        return "waiting"
    has_lapsed = (now_ns - status.last_ns) * 1e-9 > 3.0 * max(status.period_s, 1.0)
    if channel.is_silent if channel is not None and channel.source.topic else has_lapsed:
        return "silent"
    if channel is not None and channel.source.topic and channel.is_unused:
        return "gated"
    return "fused" if status.last_fused_ns == status.last_ns else "gated"
