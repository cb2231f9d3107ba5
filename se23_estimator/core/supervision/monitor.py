"""Watching the filter: what became of the frames, its state, and the `Status` that tells of it."""

from collections.abc import Callable

from ..geometry import rotation as rot
from ..health import Health
from ..steps.result import FrameResult
from ..types import Calibration, Status
from .calibration_report import calibration_of
from .calibration_warnings import CalibrationWarnings
from .frame_input import FrameInput
from .frame_warnings import warn_of
from .history import History, Outcome
from .imu_input import ImuInput
from .landmark_log import LandmarkLog
from .refined_log import RefinedLog
from .wheel_input import WheelInput

_HOUSEKEEPING_NS, _STOCKTAKING_NS = 100_000_000, 1_000_000_000


class Monitor:
    def __init__(
        self,
        history: History,
        imu: ImuInput,
        frames: FrameInput,
        wheels: WheelInput,
        health: Health,
    ) -> None:
        self._history, self._imu, self._frames, self._health = history, imu, frames, health
        self._wheels = wheels
        self.landmarks = LandmarkLog(history.config)
        self._calibration_warnings = CalibrationWarnings(health)
        self.on_calibration: Callable[[int, Calibration], None] | None = None
        self.on_frame: Callable[[Outcome], None] | None = None
        self._used = self._relocalisations = self._points = self._restarts = 0
        self.clear()

    def clear(self) -> None:
        self.landmarks.placed.clear()
        self.last = FrameResult()
        self.next_round_ns = self._next_stock_ns = self._history.newest_ns
        self.refined = RefinedLog()
        self._calibration_warnings.clear()

    def record_outcomes(self) -> None:
        for outcome in self._history.outcomes:
            frame, result, after, reading = outcome
            self.last, self._points = result, frame.size
            self._used += result.gain != "none"
            self._relocalisations += result.relocalised
            warn_of(outcome, self._history.config, self._health)
            if result.view is not None and (fit := result.view.fit) is not None:
                up = self._history.config.up
                self._imu.check.see_fit(frame.stamp_ns, fit.q_xyzw, frame.mount, reading, up)
                declared_ns = frame.stamp_ns - round(frame.placement.shift * 1e9)
                self._frames.search.see_fit(
                    frame.sensor, declared_ns, fit.q_xyzw, frame.mount.q_xyzw
                )
            if frame.has_tags:
                self.refined.see_tags(frame)
            if after is not None:
                self.landmarks.record(frame, result, after)
            if self.on_frame is not None:
                self.on_frame(outcome)
        self._history.outcomes.clear()

    def record_restart(self, gap_ns: int) -> None:
        self._restarts += 1
        message = f"time jumped by {gap_ns * 1e-9:+.3f} s, as when a bag loops; restarted"
        self._health.warn("time_jump", message)

    def keep_house(self) -> None:
        """Do what ten times a second is enough for."""
        history, settings = self._history, self._history.config.features
        now_ns, latest = history.newest_ns, history.latest
        self.next_round_ns = now_ns + _HOUSEKEEPING_NS
        history.forget_before(now_ns - round(settings.history * 1e9))
        self._imu.keep_house()
        self._wheels.keep_house()
        self._frames.search.keep_house()
        fixed_ns = max(latest.fixes.fitted_ns, latest.fixes.started_ns) if latest else now_ns
        if (silence := (now_ns - fixed_ns) * 1e-9) > 4.0 * settings.timeout:
            self._health.warn(
                "coasting",
                f"coasting on the {'wheels and the ' * bool(latest and latest.wheels)}IMU: no frame"
                f" has fixed the pose for {silence:.1f} s, and the error grows until one does",
            )
        else:
            self._health.clear("coasting")
        if now_ns >= self._next_stock_ns:
            self.take_stock()

    def take_stock(self) -> None:
        """Note what has been learnt, and say where that differs from what was declared."""
        history = self._history
        self._next_stock_ns = history.newest_ns + _STOCKTAKING_NS
        self.note_refined()
        calibration = self.calibration()
        self._calibration_warnings.check(calibration, self.refined, history.config)
        if self.on_calibration is not None and history.latest is not None:
            self.on_calibration(history.newest_ns, calibration)

    def note_refined(self) -> RefinedLog:
        if self._history.latest is not None:
            self.refined.record(self._history.latest, self._history.config)
        return self.refined

    def calibration(self) -> Calibration:
        history, misplaced = self._history, self.refined.misplaced_tags()
        return calibration_of(history.latest, history.base_T_imu, misplaced, history.config)

    def state(self) -> str:
        history, latest = self._history, self._history.latest
        if latest is None:
            return "diverged" if history.halted else "waiting"
        allowed = history.config.features.timeout + self._frames.latency_s
        if latest.funnel is None or history.newest_ns - latest.fixes.fitted_ns > allowed * 1e9:
            return "coasting"
        closed = latest.funnel.funnel.is_closed(history.newest_ns, history.config.ppf)
        return "tracking" if closed else "converging"

    def status(self) -> Status:
        history, latest, health = self._history, self._history.latest, self._health
        state, warnings = self.state(), health.active()
        if history.halted:
            warnings["diverged"] = health.messages["diverged"]
        drifting = latest is not None and (
            not latest.fixes.on_map
            or latest.fixes.fitted_ns - latest.fixes.mapped_ns
            > history.config.features.timeout * 1e9
        )
        return Status(
            state=state,
            mode="odometry" if drifting else "localisation",
            gain=self.last.gain,
            imu_samples=self._imu.samples,
            frames=self._frames.frames,
            frames_used=self._used,
            imu_rate_hz=self._imu.rate_hz,
            frame_rate_hz=self._frames.rate_hz(),
            frame_latency_s=self._frames.latency_s,
            points=self._points,
            inliers=self.last.inliers,
            placed_landmarks=len(self.landmarks.placed),
            funnel_margin=None if state == "coasting" else self.last.margin,
            relocalisations=self._relocalisations,
            restarts=self._restarts,
            gyro_bias=latest.state.gyro_bias if latest else rot.ZERO,
            accel_bias=latest.state.accel_bias if latest else rot.ZERO,
            drops={cause: count for cause, count in health.drops.items() if count},
            warnings=warnings,
            standstill=latest is not None and latest.still is not None,
            wheel_samples=self._wheels.samples,
        )
