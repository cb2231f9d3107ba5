"""Odometry that drifts in a frame of its own, and resets, as a lidar's or a camera's does."""

from collections.abc import Collection

import numpy as np

from se23_estimator import Pose, PoseSample
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.geometry.pose import IDENTITY
from se23_estimator.datasets.flight import Flight
from se23_estimator.datasets.made_features import truth_at_frames


def drifting(
    flight: Flight,
    rate: float = 20.0,
    mount: Pose = IDENTITY,
    resets_s: Collection[float] = (),
    scale: float = 1.0,
    jitter: float = 0.001,
    drift: float = 0.01,
    seed: int = 0,
) -> list[PoseSample]:
    """`drift` is in metres after a metre, and a third of that in radians. Both go with its root."""
    truth, random = truth_at_frames(flight, rate).carrying(mount), np.random.default_rng([seed, 70])
    resets = {round(rate * each) for each in resets_s}
    samples, pose = [], IDENTITY

    def noise(radians: float, metres: float) -> Pose:
        turn, (x, y, z) = random.normal(0.0, [[radians], [metres]], (2, 3)).tolist()
        return Pose(rot.exp(turn), (x, y, z))

    for index, stamp_ns in enumerate(truth.stamps_ns.tolist()):
        step = truth.pose(max(index - 1, 0)).inverse() @ truth.pose(index)
        stddev = drift * float(np.linalg.norm(step.position)) ** 0.5
        pose = pose @ Pose(step.q_xyzw, rot.scaled(step.position, 1.0 / scale))
        pose = IDENTITY if index in resets else pose @ noise(stddev / 3.0, stddev)
        samples.append(PoseSample(stamp_ns, pose @ noise(0.5 * jitter, jitter), None, mount))
    return samples
