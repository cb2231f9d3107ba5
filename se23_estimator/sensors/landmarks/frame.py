"""A checked frame, and the pose that it gives by itself against the nominal map."""

import math
from functools import cached_property

import numpy as np

from ...core.calibration.extrinsics import Nominal
from ...core.geometry.pose import Pose
from ...core.geometry.pose_fit import Matches, matches_of
from .cloud import CheckedPoints, Points
from .consensus import Consensus, find_consensus
from .rays.bearings import Bearings
from .sightings import Sightings, sighted_points, sighted_tags

_TRACE = np.eye(3).ravel()


class Frame:
    """Nothing here depends on the estimate, so a replay of the frame reuses it."""

    def __init__(
        self,
        stamp_ns: int,
        nominal: Nominal,
        checked: CheckedPoints,
        stddev: float,
        guess: Pose | None,
        rays: Bearings | None = None,
    ) -> None:
        """`stamp_ns` holds the nominal time offset. A guess at the sensor's pose saves time."""
        self.stamp_ns, self.nominal, self.stddev, self._guess = stamp_ns, nominal, stddev, guess
        self.mapped, self.tracks, self.has_map = checked.mapped, checked.tracks, checked.has_map
        self.size = checked.size + (0 if rays is None else len(rays.ids))
        self.rays, self.carries_map = rays, checked.carries_map
        self.doubled_tags = checked.doubled_tags
        self.has_tags = self.mapped is not None and self.mapped.tag_rotation_stddevs is not None
        self._fits: dict[tuple[float, float], Consensus | None] = {}

    @cached_property
    def sightings(self) -> Sightings:
        assert self.mapped is not None
        return (sighted_tags if self.has_tags else sighted_points)(self.mapped, self.stddev)

    @cached_property
    def sighted_tracks(self) -> Sightings:
        assert self.tracks is not None
        return sighted_points(self.tracks, self.stddev)

    def consensus(self, noise: float, map_stddev: float = 0.0) -> Consensus | None:
        """Return the mapped points that agree, with `noise` times their declared variance.

        The map's errors count as noise, which is true of one frame alone. Its `noise_ratio` is
        over the declared variance.
        """
        key = _coarse(noise) if noise > 1.4 else 1.0, map_stddev and _coarse(map_stddev)
        if key not in self._fits:
            assert self.mapped is not None
            found = find_consensus(matches_in(self.mapped, self.stddev, *key), self._guess)
            if found is not None:
                found.noise_ratio *= key[0]
            self._fits[key] = found
        return self._fits[key]


def _coarse(value: float) -> float:
    return 2.0 ** (round(2.0 * math.log2(value)) / 2.0)


def matches_in(cloud: Points, stddev: float, noise: float = 1.0, least: float = 0.0) -> Matches:
    """Return a cloud's weighted matches. `least` is a floor under the map's deviations."""
    assert cloud.landmarks is not None
    if least or cloud.map_stddevs is not None or cloud.tag_rotation_stddevs is not None:
        given = np.zeros(len(cloud.points)) if cloud.map_stddevs is None else cloud.map_stddevs
        variances = np.maximum(given, least) ** 2
        if cloud.tag_rotation_stddevs is not None:
            diagonals = cloud.landmarks - cloud.landmarks[np.arange(len(variances)) ^ 2]
            variances += (0.5 * cloud.tag_rotation_stddevs) ** 2 * (diagonals**2).sum(axis=1)
        covariances = noise * cloud.noise(stddev) + variances[:, None, None] * np.eye(3)
        return matches_of(cloud.points, cloud.landmarks, covariances)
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
    matches = Matches(cloud.points, cloud.landmarks, weights, whiteners)
    return matches if noise == 1.0 else matches.with_noise(noise)
