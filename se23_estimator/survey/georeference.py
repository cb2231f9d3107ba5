"""The map's frame in east, north and up, by the fixes that the recording has."""

import math
from typing import NamedTuple

import numpy as np

from ..core.config import Config
from ..core.geometry import rotation as rot
from ..core.geometry.geodesy import Datum
from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from ..datasets.progress import with_progress
from ..datasets.trajectory import Trajectory
from .aids import Aids
from .recording import Recording
from .replay import Replay, with_sources_of

_SPACING_S, _LASTING_S = 0.5, 60.0
"""Between the positions that are compared, and for how long their errors last."""


class Located(NamedTuple):
    """The base's positions in the datum's frame, and the variance of each on a horizontal axis."""

    datum: Datum
    stamps_ns: Array
    positions: Array
    variances: Array


class Georeference(NamedTuple):
    datum: Datum
    enu_T_path: Pose
    position_stddev: float
    heading_stddev: float


def located(recording: Recording, aids: Aids, config: Config) -> Located | None:
    """Run the filter on the IMU, the geodetic sources and those of motion."""
    if not aids.geodetic:
        return None
    aids = aids.only(aids.geodetic | aids.of_motion, has_tracks=False)
    own = Config("ppf_kalman", gravity=config.gravity, base_frame=config.base_frame, imu=config.imu)
    replay, rows = Replay(recording, aids, with_sources_of(own, aids.config)), []
    estimator, times = replay.estimator, recording.imu_times
    ends = times.searchsorted(np.arange(_SPACING_S, times[-1], _SPACING_S)).tolist()
    for end in with_progress(ends, len(ends), "located"):
        replay.until(end)
        estimate, latest = estimator.estimate(), estimator.history.latest
        if estimate and latest and latest.epochs.saw_map and estimator.health.diagnosis is None:
            variance = 0.5 * np.trace(estimate.covariance[:2, :2])
            rows.append((estimate.stamp_ns, estimate.position, variance))
    if (datum := estimator.datum() or estimator.host.earth.datum) is None or len(rows) < 3:
        return None
    return Located(datum, *map(np.array, zip(*rows, strict=True)))


def georeference(path: Trajectory, fixes: Located) -> Georeference | None:
    """Return the turn about the vertical, and the move, that best take the path to the fixes."""
    covered, own = path.at(fixes.stamps_ns)
    if len(own.positions) < 3:
        return None
    theirs, weights = fixes.positions[covered], 1.0 / fixes.variances[covered]
    centres = [weights @ each / weights.sum() for each in (own.positions, theirs)]
    arms, targets = (
        (each - centre) @ (1.0, 1.0j, 0.0)
        for each, centre in zip((own.positions, theirs), centres, strict=True)
    )
    heading = float(np.angle(weights @ (targets * arms.conj())))
    q_xyzw = rot.exp((0.0, 0.0, heading))
    move = rot.subtract(centres[1].tolist(), rot.rotate(q_xyzw, centres[0].tolist()))
    misses = np.abs(targets - arms * np.exp(1.0j * heading)) ** 2
    factor = max(0.5 * float(np.mean(weights * misses)), 1.0)
    weights /= factor * min(len(weights), _LASTING_S / _SPACING_S)
    heading_stddev = min(float(weights @ np.abs(arms) ** 2 + 1e-12) ** -0.5, math.pi)
    return Georeference(fixes.datum, Pose(q_xyzw, move), weights.sum() ** -0.5, heading_stddev)
