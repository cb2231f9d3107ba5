"""The feature cloud as a source."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ...core.channels.calibration import Learnt
from ...core.channels.channel import Channel
from ...core.channels.driver import Causes, Driver
from ...core.config import Config
from ...core.fusion.history import Event, Outcome
from ...core.integrity.finding import Finding
from ...core.types import Calibration, Diagnosis, FeatureFrame, Status
from .calibration import findings, with_cameras
from .evidence import Evidence
from .frame import Frame
from .frame_input import FrameInput
from .landmark_log import LandmarkLog
from .rays.starter import Starter
from .refined_log import RefinedLog
from .rest import SceneVoter
from .warnings import warn_of


class Landmarks(Driver):
    """Its messages are `FeatureFrame`s, which the intake makes of clouds and of pictures."""

    provides, samples, serves_paper = ("position", "height", "heading"), "frames", True
    defines_map = True
    causes = Causes(invalid="bad_cloud", too_late="frame_too_late", too_early="frame_ahead")
    consequences = (
        *("misplaced_tags", "lens_differs", "map_error", "frame_far", "inconsistent_frame"),
        *("ambiguous_pose", "too_few_points", "placed_anew", "tags_turned", "repeated_id"),
        "outside_funnel",
    )

    def __init__(self, channel: Channel) -> None:
        super().__init__(channel)
        self.frames, self.log = FrameInput(channel), LandmarkLog(self.host.config)
        self._evidence, self._has_map, self._points = Evidence(self.host), False, 0
        self.has_rays = False

    def clear(self) -> None:
        self.frames.clear()
        self.log.placed.clear()
        self.refined, self._voter = RefinedLog(), SceneVoter(self.host)
        self._starter = Starter(self.channel)

    def take(self, message: FeatureFrame) -> Sequence[Event]:
        event, self.latency_s = self.frames.admit(message), self.frames.latency_s
        if event is None:
            return ()
        self._has_map |= event.sample.has_map
        if event.sample.rays is not None:
            self._see_rays(event.sample)
        if not event.parts or self.host.config.estimator == "paper":
            return [event]
        return [event, *self._voter.votes(event.sample)]

    def keep_house(self) -> Sequence[Event]:
        return self._starter.events()

    def take_early(self, first_ns: int) -> Sequence[FeatureFrame]:
        return self.frames.take_early(first_ns)

    def digest(self, outcome: Outcome) -> None:
        event, result, after, _ = outcome
        warn_of(outcome, self.host.config, self.host.health)
        if event.sample.mapped or event.sample.tracks:
            self._evidence.see(outcome)
        timeout_ns = 1e9 * (self.host.config.features.timeout + self.latency_s)
        is_blind = after is None or event.stamp_ns - after.epochs.sighted_ns > timeout_ns
        if event.parts or is_blind:  # One camera of several may see nothing.
            self._points = event.sample.size
        if after is not None:
            self.log.record(event.sample, result, after)

    def take_stock(self) -> None:
        if (latest := self.host.history.latest) is not None:
            self.refined.record(latest.state)

    def will_place(self) -> bool:
        return self._has_map or self.is_awaited()

    def is_awaited(self) -> bool:
        return bool(len(self.frames.checker.known) or self.host.config.tag_map)

    def status(self, status: Status) -> Status:
        return replace(
            status,
            frame_rate_hz=self.frames.rate_hz(),
            frame_latency_s=self.frames.latency_s,
            points=self._points,
            placed_landmarks=len(self.log.placed),
        )

    def calibration(self, found: Calibration, learnt: Learnt) -> Calibration:
        """Return the calibration with the cameras' and the misplaced tags.

        Under a gross mistake any tag may look misplaced, so none is blamed.
        """
        diagnosis = self.host.health.diagnosis
        if diagnosis is None or diagnosis.cause in ("doubled_tag", "imu_frozen"):
            found = replace(found, misplaced_tags=self.refined.misplaced_tags())
        return with_cameras(found, self.frames.sensors, learnt)

    def findings(self, found: Calibration) -> dict[str, tuple[str, str]]:
        return findings(found, self.refined, self.host.config)

    def sensor_checks(self, config: Config) -> Iterator[Finding]:
        return map(self._own, self._evidence.camera_checks(config))

    def estimate_checks(self, gravity_is_wrong: bool) -> Iterator[Finding]:
        """Yield the check for tags that hang in two places.

        A filter that has gravity wrong cannot say where a tag is.
        """
        keys = [] if gravity_is_wrong else self.refined.misplaced_tags()
        moves = {key: self.refined.displacement(key)[0] for key in keys}
        yield self._own(self._evidence.doubled_tags(moves))

    def forget_diagnosis(self) -> None:
        self._evidence = Evidence(self.host)

    def _see_rays(self, frame: Frame) -> None:
        """Pass a frame's rays on to the start in motion.

        Where a map is awaited, rays do not start dead reckoning at the origin.
        """
        self.has_rays = True
        if self.host.config.estimator == "paper":
            message = "estimator paper takes no rays; use estimator ppf"
            self.channel.drop(self.causes.unused, message)
        elif self.host.history.latest is not None or not self.is_awaited():
            self._starter.see(frame)

    def _own(self, found: Finding) -> Finding:
        return replace(found, sources=(self.channel.name,)) if type(found) is Diagnosis else found
