"""Watching the filter: what became of the samples, its state, and the `Status` that tells of it."""

import math
from collections import Counter
from collections.abc import Callable

from ..calibration.imu_scale import biases_of
from ..diagnosis.diagnoser import Diagnoser
from ..ekf.blocks import ANCHOR
from ..filter import Result
from ..geometry import rotation as rot
from ..health import Health
from ..input.frames import FrameInput
from ..input.history import History, Outcome
from ..input.imu import ImuInput
from ..input.poses import PoseInput
from ..input.wheels import WheelInput
from ..ppf.funnel import share_used
from ..sources.snapshot import SourceStatus
from ..sources.standstill import Standstill
from ..sources.wheels import rolling_of
from ..types import Calibration, SourceReport, Status
from .calibration_report import calibration_of
from .calibration_warnings import CalibrationWarnings
from .landmark_log import LandmarkLog
from .outcome_warnings import warn_of
from .refined_log import RefinedLog

_STOCKTAKING_NS = 1_000_000_000


class Monitor:
    def __init__(
        self,
        history: History,
        imu: ImuInput,
        frames: FrameInput,
        wheels: WheelInput,
        poses: PoseInput,
        health: Health,
    ) -> None:
        self._history, self._imu, self._frames, self._health = history, imu, frames, health
        self._wheels, self._poses = wheels, poses
        self.landmarks = LandmarkLog(history.config)
        self.diagnoser = Diagnoser(history, health)
        self._calibration_warnings = CalibrationWarnings(health)
        self.on_calibration: Callable[[int, Calibration], None] | None = None
        self.on_frame: Callable[[Outcome], None] | None = None
        self._counts: Counter[str] = Counter()
        self._points = 0
        self.clear()

    def clear(self) -> None:
        self.landmarks.placed.clear()
        self.last = Result()
        self._next_stock_ns = self._history.newest_ns
        self.refined = RefinedLog()
        self._calibration_warnings.clear()

    def record(self, outcome: Outcome) -> None:
        event, result, after, _ = outcome
        config, frame, counts = self._history.config, event.frame, self._counts
        warn_of(outcome, config, self._health)
        for cause in ("relocalised", "inflated"):
            if cause in result.notes:
                counts[cause] += 1
        if event.parts:
            self.diagnoser.see(outcome)
        if frame is None and not event.parts[0][0].policy.on_map:
            return
        if event.parts or not self.fuses_landmarks():  # One camera of several may be blind.
            self.last, self._points = result, frame.size if frame else 0
        counts[result.gain] += 1
        if frame is not None and after is not None:
            self.landmarks.record(frame, result, after)
        if self.on_frame is not None:
            self.on_frame(outcome)

    def record_restart(self, cause: str, message: str) -> None:
        self._counts["restarts"] += 1
        self._health.warn(cause, message)

    def keep_house(self) -> None:
        history, config = self._history, self._history.config
        now_ns, latest = history.newest_ns, history.latest
        self.diagnoser.keep_house()
        heard_ns = max(latest.epochs.corrected_ns, latest.epochs.started_ns) if latest else now_ns
        if (silence := (now_ns - heard_ns) * 1e-9) > 4.0 * config.features.timeout:
            self._health.warn(
                "coasting",
                f"coasting on the {'wheels and the ' * bool(latest and rolling_of(latest))}IMU: no"
                f" landmark or pose was fused for {silence:.1f} s, so the error grows",
            )
        else:
            self._health.clear("coasting")
        if now_ns >= self._next_stock_ns:
            self.take_stock()

    def take_stock(self) -> None:
        """Note what has been estimated, and say where that differs from what was declared."""
        history = self._history
        self._next_stock_ns = history.newest_ns + _STOCKTAKING_NS
        refined = self.note_refined()
        misplaced = {key: refined.displacement(key)[0] for key in refined.misplaced_tags()}
        self.diagnoser.check(misplaced)
        calibration = self.calibration()
        if history.latest is not None:
            self._calibration_warnings.check(
                calibration, history.latest, self.refined, history.config
            )
            if self.on_calibration is not None:
                self.on_calibration(history.newest_ns, calibration)

    def note_refined(self) -> RefinedLog:
        if self._history.latest is not None:
            self.refined.record(self._history.latest.state)
        return self.refined

    def calibration(self) -> Calibration:
        """Under a gross mistake any tag may look misplaced, so none is blamed."""
        history, diagnosis = self._history, self._health.diagnosis
        misled = diagnosis is not None and diagnosis.cause not in ("doubled_tag", "imu_frozen")
        misplaced = [] if misled else self.refined.misplaced_tags()
        return calibration_of(history.latest, history.base_T_imu, misplaced, history.config)

    def _is_recent(self, stamp_ns: int) -> bool:
        """Tell whether a stamp is within the timeout, allowing for latency and for slow poses."""
        history = self._history
        allowed = history.config.features.timeout + self._frames.latency_s
        if self._poses.samples and history.latest is not None:
            observer = history.latest.observer
            allowed = max(allowed, (observer.expires_ns - observer.fitted_ns) * 1e-9)
        return history.newest_ns - stamp_ns <= allowed * 1e9

    def fuses_landmarks(self) -> bool:
        latest = self._history.latest
        return latest is not None and self._is_recent(latest.epochs.corrected_ns)

    def state(self) -> str:
        history, latest = self._history, self._history.latest
        if latest is None:
            return "diverged" if history.halted else "waiting"
        observer = latest.observer
        if observer.funnel is None or not self._is_recent(observer.fitted_ns):
            return "coasting"
        closed = observer.funnel.is_closed(history.newest_ns, history.config.ppf)
        return "tracking" if closed else "converging"

    def status(self) -> Status:
        history = self._history
        latest = self._history.latest
        health = self._health
        counts = self._counts
        state, warnings, last = self.state(), health.active(), self.last
        if history.halted:
            warnings["diverged"] = health.messages["diverged"]
        timeout_ns = history.config.features.timeout * 1e9
        sources = latest.sources if latest else {}
        drifting = latest is not None and (
            not latest.epochs.on_map
            or latest.epochs.corrected_ns - latest.epochs.mapped_ns > timeout_ns
        )
        gyro_bias, accel_bias = biases_of(latest.state) if latest else (rot.ZERO, rot.ZERO)
        held = latest is not None and latest.state.has(ANCHOR)
        margin = last.errors and last.bounds and 1.0 - share_used(last.errors, last.bounds)
        return Status(
            state=state,
            mode="odometry" if drifting else "localisation",
            gain=last.gain,
            imu_samples=self._imu.samples,
            frames=self._frames.frames + self._poses.samples,
            frames_used=counts["ppf"] + counts["kalman"] + counts["paper"],
            imu_rate_hz=self._imu.rate_hz,
            frame_rate_hz=self._frames.rate_hz(),
            frame_latency_s=self._frames.latency_s,
            points=self._points,
            inliers=last.notes.get("inliers", 0),
            placed_landmarks=len(self.landmarks.placed),
            funnel_margin=None if state == "coasting" else margin,
            relocalisations=counts["relocalised"],
            restarts=counts["restarts"],
            gyro_bias=gyro_bias,
            accel_bias=accel_bias,
            drops={cause: count for cause, count in health.drops.items() if count},
            warnings=warnings,
            standstill=held
            and history.newest_ns - sources[Standstill.name][0].last_ns < 2 * timeout_ns,
            wheel_samples=self._wheels.samples,
            frames_by_law=counts["ppf"] + counts["paper"],
            inflations=counts["inflated"],
            sources={name: _report(each, history.newest_ns) for name, (each, _) in sources.items()},
            diagnosis=health.diagnosis,
        )


def _report(status: SourceStatus, now_ns: int) -> SourceReport:
    return SourceReport(
        fused=status.fused,
        rejections=status.rejections,
        last_fused_s=(now_ns - status.last_fused_ns) * 1e-9 if status.fused else None,
        rate_hz=1.0 / status.period_s if status.period_s else 0.0,
        nis=status.nis,
        dof=status.dof,
        noise_scale=math.sqrt(status.learnt.scale.value),
    )
