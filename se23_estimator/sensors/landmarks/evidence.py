"""What frames give the diagnosis: a path by their own fits, and the checks of their tags."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ...core.channels.host import Host
from ...core.config import Config
from ...core.fusion.context import Effect
from ...core.fusion.history import Outcome
from ...core.geometry.pose import Pose
from ...core.geometry.pose_fit import matches_of
from ...core.integrity.finding import Check, Finding, Passed
from ...core.integrity.keyframes import Fit, Keyframes
from ...core.integrity.paths import Witness
from ...core.types import NEVER
from .consensus import Consensus, find_consensus
from .frame import Frame
from .frame_model import model_name
from .sightings import Sightings
from .tags.axes import check_tag_axes
from .tags.doubled import DoubledTags
from .tags.lens import check_lens
from .tags.model import Tags
from .tags.optics import optics_blocks, optics_of

_VIEW_NS, _MOST_VIEWS, _MOST_TAGS, _MOST_TRACKS = 700_000_000, 12, 8, 32
_VAGUEST, _VAGUEST_STEP = 0.15**2, 0.45**2
"""The largest variance of a fit's attitude that is of use. Two nearby views share most errors."""


@dataclass(slots=True, eq=False)
class _Camera:
    views: deque[Sightings] = field(default_factory=lambda: deque(maxlen=_MOST_VIEWS))
    """Some frames that show several tags."""
    viewed_ns: int = NEVER
    check: Check = field(default_factory=Check)
    tracked: Frame | None = None
    """That of the last keyframe."""


class Evidence:
    def __init__(self, host: Host) -> None:
        self._host, self._doubled = host, DoubledTags()
        self._cameras: dict[str, _Camera] = {}

    def see(self, outcome: Outcome) -> None:
        """Take a frame that the IMU has passed."""
        frame: Frame = outcome.event.sample
        if Effect.RELOCALISED in outcome.result.effects:
            self._doubled.forget_moves()
        if frame.doubled_tags:
            self._doubled.see(frame)
        sensor = frame.nominal.sensor
        keyframes = self._host.diagnoser.keyframes_of(sensor, True, outcome.event.source)
        if not keyframes.is_due(frame.stamp_ns):
            return
        camera = self._cameras.setdefault(sensor, _Camera())
        self._add_keyframe(keyframes, camera, outcome)
        self._doubled.see_keyframe(frame)
        is_due = frame.has_tags and abs(frame.stamp_ns - camera.viewed_ns) > _VIEW_NS
        if is_due and len(seen := frame.sightings) > 1:
            chosen = np.linspace(0, len(seen) - 1, min(len(seen), _MOST_TAGS)).astype(int)
            camera.views.append(seen.select(chosen))
            camera.viewed_ns = frame.stamp_ns

    def camera_checks(self, config: Config) -> Iterator[Finding]:
        for name, camera in self._cameras.items():
            if len(camera.views) >= 3:
                check = partial(self._of_views, name, config)
                yield camera.check.run(check, self._host.health.elapsed_ns)

    def doubled_tags(self, misplaced: Mapping[int, float]) -> Finding:
        """Return a diagnosis if a tag hangs in two places.

        The distances are weighed against the noise that the worst camera has shown.
        """
        latest = self._host.history.latest
        sources = latest.sources if latest else {}
        names = sources.keys() & {model_name(Tags.kind, each) for each in self._cameras}
        scales = (sources[each].status.learnt.scale.value for each in names)
        return self._doubled.check(misplaced, math.sqrt(max(scales, default=1.0)))

    def _add_keyframe(self, keyframes: Keyframes, camera: _Camera, outcome: Outcome) -> None:
        frame: Frame = outcome.event.sample
        keyframes.nominal, on_map = frame.nominal, bool(frame.mapped)
        reading = keyframes.reading_until(frame.stamp_ns, on_map, self._host.history)
        fit: Fit | None = Fit(Pose())
        if on_map:
            fit = _fit_of(frame.consensus(1.0), frame, _VAGUEST)
        elif reading and camera.tracked:
            step = _step_between(camera.tracked, frame)
            fit = None if step is None else Fit(keyframes.kept[-1].fit.pose @ step)
        if fit is not None:
            camera.tracked = frame
            keyframes.add(frame.stamp_ns, fit, reading, on_map)
        if fit is not None and on_map:
            mount, name = frame.nominal.imu_T_sensor, outcome.event.parts[0][0].name
            witness = Witness(
                outcome.event.source, name, f"the {name}", is_camera=True, nominal=frame.nominal
            )
            path = self._host.diagnoser.cross_check.path_of(witness)
            path.add(fit.pose @ mount, mount, outcome, self._host.history)

    def _of_views(self, sensor: str, config: Config) -> Finding:
        views, latest = self._cameras[sensor].views, self._host.history.latest
        if (axes := check_tag_axes(views)) is not Passed.YES:
            return axes
        if latest is None or not latest.state.has(optics_blocks(sensor)[0]):
            return check_lens(views, sensor, config)
        return check_lens(views, sensor, config, optics_of(latest.state, sensor))


def _step_between(tracked: Frame, frame: Frame) -> Pose | None:
    """Return the IMU's step, with the earlier frame's tracks for a map."""
    old, new = tracked.tracks, frame.tracks
    if old is None or new is None or old.ids is None or new.ids is None:
        return None
    _, before, after = (
        each[:_MOST_TRACKS] for each in np.intersect1d(old.ids, new.ids, True, True)
    )
    if len(before) < 4:
        return None
    # Each covariance is along its own ray, so their sum would hide which way that is.
    noise = 2.0 * new.noise(frame.stddev)[after]
    noise += 0.1 * np.einsum("nii->n", old.noise(frame.stddev)[before])[:, None, None] * np.eye(3)
    found = find_consensus(matches_of(new.points[after], old.points[before], noise))
    fit = _fit_of(found, frame, _VAGUEST_STEP)
    return fit and tracked.nominal.imu_T_sensor @ fit.pose


def _fit_of(found: Consensus | None, frame: Frame, vaguest: float) -> Fit | None:
    if found is None or (fit := found.fit) is None or sum(fit.variances[:3]) > vaguest:
        return None
    fit = fit.carried(frame.nominal.imu_T_sensor)
    return Fit(fit.pose, fit.covariance[:3, :3].ravel().tolist(), fit.pivot_body)
