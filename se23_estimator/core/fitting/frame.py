"""A frame inside the filter."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..config import Config
from ..geometry.pose import Pose
from ..geometry.rotation import Array
from ..health import Health
from ..types import FeatureFrame
from .consensus import find_consensus
from .mirror import mirror_fit
from .points import CheckedPoints, PointChecker, Points, points_of
from .pose_fit import Matches, PoseFit, fit_pose, matches_of

_TRACE = np.eye(3).ravel()


@dataclass(slots=True, eq=False)
class FrameFit:
    """The mapped points that agree with each other, and the sensor's pose if they fix it."""

    matches: Matches
    ids: Array | None
    fit: PoseFit | None
    mirror: PoseFit | None = None
    """The other pose that a flat target allows."""
    kept: Array | None = None
    """Which of the mapped points these are, or None for all."""
    noise: float = 1.0
    """The variance that `matches` and the fits assume, over the declared one."""


class Placement(NamedTuple):
    """When and where a frame was taken, by what was declared and what was learnt before it came."""

    stamp_ns: int
    mount: Pose
    """The sensor's declared pose on the IMU."""
    time_offset: float
    """Seconds, as declared."""
    shift: float = 0.0
    """Seconds of the estimated offset that `stamp_ns` holds besides."""
    noise: float = 1.0
    """Wrong matches are judged by this many times the declared variance."""
    guess: Pose | None = None
    """At the sensor's pose in the map. It only saves time."""
    is_found: bool = False
    """Whether `shift` comes from a search, and is to replace the estimate."""


class Frame:
    """Its check and its fit do not depend on the estimate, so a replay of the frame reuses them."""

    __slots__ = (
        "_checked", "_checker", "_cloud", "_config", "_fitted", "_is_fitted", "carries_map",
        "has_tags", "mount", "placement", "reported", "sensor", "size", "stamp_ns",
    )  # fmt: skip

    def __init__(
        self, given: FeatureFrame, placement: Placement, checker: PointChecker, config: Config
    ) -> None:
        self.placement, self.stamp_ns, self.mount = placement, placement.stamp_ns, placement.mount
        self.sensor, self.size = given.sensor, len(given.points)
        self.carries_map = given.map_points is not None
        self.has_tags = given.tag_rotation_stddevs is not None
        self._cloud, self._checker, self._config = points_of(given), checker, config
        self._checked: CheckedPoints | None = None
        self._fitted: FrameFit | None = None
        self._is_fitted = self.reported = False

    def check(self) -> CheckedPoints:
        if self._checked is None:
            self._checked = self._checker.check(self._cloud, self._config)
        return self._checked

    def fit(self) -> FrameFit | None:
        """Fit to the map as declared. Return None if no point is mapped, or they are nonsense."""
        if not self._is_fitted:
            mapped, self._is_fitted = self.check().mapped, True
            if mapped is not None:
                self._fitted = _fit(mapped, self.placement, self._config, self._checker.health)
        return self._fitted


def _loose_matches(cloud: Points, stddev: float, noise: float) -> Matches:
    """Count the map's errors as noise, which is true of one frame alone."""
    assert cloud.landmarks is not None
    variances = np.zeros(len(cloud.points)) if cloud.map_stddevs is None else cloud.map_stddevs**2
    if cloud.tag_rotation_stddevs is not None:
        diagonals = cloud.landmarks - cloud.landmarks[np.arange(len(variances)) ^ 2]
        variances += (0.5 * cloud.tag_rotation_stddevs) ** 2 * (diagonals**2).sum(axis=1)
    covariances = noise * cloud.noise(stddev) + variances[:, None, None] * np.eye(3)
    return matches_of(cloud.points, cloud.landmarks, covariances)


def _matches(cloud: Points, stddev: float) -> Matches:
    assert cloud.landmarks is not None
    whiteners = cloud.whiteners
    if cloud.covariances is None:
        weights = np.empty(len(cloud.points))
        weights.fill(stddev**-2)
    else:
        weights = 3.0 / cloud.covariances.reshape(-1, 9).dot(_TRACE)
    if cloud.weights is not None:
        confidence = cloud.weights / cloud.weights.max()
        weights *= confidence
        if whiteners is not None:
            whiteners = whiteners * np.sqrt(confidence)[:, None, None]
    return Matches(cloud.points, cloud.landmarks, weights, whiteners)


def _fit(cloud: Points, placement: Placement, config: Config, health: Health) -> FrameFit | None:
    ids, stddev, noise = cloud.ids, config.features.stddev, placement.noise
    if config.estimator == "paper":
        matches = _matches(cloud, stddev)
        fitted = fit_pose(matches)
        return FrameFit(matches, ids, fitted[0] if fitted else None)
    if cloud.is_refined:
        matches = _loose_matches(cloud, stddev, noise)
    else:
        matches = _matches(cloud, stddev)
        matches = matches if noise == 1.0 else matches.with_noise(noise)
    consensus = find_consensus(matches, placement.guess)
    if consensus is None:
        health.drop(
            "inconsistent_frame",
            "dropped a frame whose points do not keep the map's distances; check the ids, the"
            " map, that units are metres, and features.stddev",
        )
        return None
    if consensus.kept is not None:
        health.drops["wrong_match"] += len(matches) - len(consensus.kept)
        ids = None if ids is None else ids[consensus.kept]
    matches, fit = consensus.matches, consensus.fit
    mirror = None if fit is None or matches.whiteners is None else mirror_fit(matches, fit)
    return FrameFit(matches, ids, fit, mirror, consensus.kept, noise * consensus.noise_ratio)
