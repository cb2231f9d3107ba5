"""A frame inside the filter."""

import math
from dataclasses import dataclass

import numpy as np

from ..config import Config
from ..geometry.pose import Pose
from ..geometry.rotation import Array
from ..health import Health
from ..types import FeatureFrame
from .consensus import Consensus, find_consensus
from .mirror import mirror_fit
from .points import CheckedPoints, PointChecker, Points, points_of
from .pose_fit import Matches, PoseFit, fit_pose

_TRACE = np.eye(3).ravel()


@dataclass(slots=True, eq=False)
class FrameFit:
    """The mapped points that agree with each other, and the sensor's pose if they fix it."""

    matches: Matches
    ids: Array | None
    fit: PoseFit | None
    mirror: PoseFit | None = None
    """The other pose that a flat target allows."""


class Frame:
    """Its check and its fit do not depend on the estimate, so a replay of the frame reuses them.

    `mount` is the sensor's pose on the IMU. A `guess` at its pose in the map only saves time.
    """

    __slots__ = (
        "_checked", "_checker", "_cloud", "_config", "_fitted", "_guess", "_is_fitted",
        "carries_map", "mount", "reported", "size", "stamp_ns",
    )  # fmt: skip

    def __init__(
        self,
        given: FeatureFrame,
        stamp_ns: int,
        mount: Pose,
        guess: Pose | None,
        checker: PointChecker,
        config: Config,
    ) -> None:
        self.stamp_ns, self.mount, self.size = stamp_ns, mount, len(given.points)
        self.carries_map = given.map_points is not None
        self._cloud, self._guess = points_of(given), guess
        self._checker, self._config = checker, config
        self._checked: CheckedPoints | None = None
        self._fitted: FrameFit | None = None
        self._is_fitted = self.reported = False

    def check(self) -> CheckedPoints:
        if self._checked is None:
            self._checked = self._checker.check(self._cloud, self._config.features.stddev)
        return self._checked

    def fit(self) -> FrameFit | None:
        """Return None if the frame has no mapped points, or if they are nonsense."""
        if not self._is_fitted:
            mapped, self._is_fitted = self.check().mapped, True
            if mapped is not None:
                self._fitted = _fit(mapped, self._guess, self._config, self._checker.health)
        return self._fitted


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


def _fit(cloud: Points, guess: Pose | None, config: Config, health: Health) -> FrameFit | None:
    matches, ids = _matches(cloud, config.features.stddev), cloud.ids
    if config.estimator == "paper":
        fitted = fit_pose(matches)
        return FrameFit(matches, ids, fitted[0] if fitted else None)
    consensus = find_consensus(matches, guess)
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
        _warn_if_noisy(consensus, health)
    matches, fit = consensus.matches, consensus.fit
    mirror = None if fit is None or matches.whiteners is None else mirror_fit(matches, fit)
    return FrameFit(matches, ids, fit, mirror)


def _warn_if_noisy(consensus: Consensus, health: Health) -> None:
    if consensus.noise_ratio > 4.0:
        health.warn(
            "feature_noise",
            f"the features are {math.sqrt(consensus.noise_ratio):.3g} times noisier than declared;"
            " raise features.stddev or the cloud's covariances",
        )
