"""`estimator: paper`: Algorithm 1 by itself, with no Kalman filter beside it."""

from collections.abc import Sequence

import numpy as np

from ...core.config import Config
from ...core.ekf.prediction import Navigation, coast
from ...core.fusion.context import Effect, ImuStatistics, Moment
from ...core.fusion.filter import Filter
from ...core.fusion.model import Part
from ...core.fusion.result import Result
from ...core.fusion.snapshot import Snapshot
from ...core.fusion.starting import started_as_configured, started_at
from ...core.geometry import rotation as rot
from ...core.geometry.extended_pose import ExtendedPose
from ...core.geometry.pose import Pose
from ...core.geometry.pose_fit import fit_pose
from ...core.ppf.algorithm_1 import PaperFrame, algorithm_1
from ...core.types import NEVER
from .frame import Frame, matches_in


class PaperFilter(Filter):
    """Only the state's navigation moves. Its biases and its covariance stay as they began."""

    slack_ns, curves_rate = 0, False

    def advance(
        self,
        before: Snapshot,
        stamp_ns: int,
        reached: Navigation,
        imu: ImuStatistics,
        config: Config,
        gap_s: float = 0.0,
    ) -> Snapshot:
        return _at(before, stamp_ns, reached)

    def coast(self, before: Snapshot, stamp_ns: int, config: Config) -> Snapshot:
        dt = (stamp_ns - before.state.stamp_ns) * 1e-9
        return _at(before, stamp_ns, coast(before.state.navigation, rot.ZERO, dt))

    def apply(
        self, snapshot: Snapshot | None, parts: Sequence[Part], imu: Moment, config: Config
    ) -> tuple[Snapshot | None, Result]:
        """Correct the observer by a frame's mapped points, with the paper's Algorithm 1.

        Where frames are rarer than samples, a correction stands for their whole interval.
        """
        frame: Frame = parts[0][1]
        cloud, mount, stamp_ns = frame.mapped, frame.nominal.imu_T_sensor, imu.stamp_ns
        counts = {"unknown_id": len(frame.tracks.points)} if frame.tracks else {}
        fitted = None if cloud is None else fit_pose(matches_in(cloud, frame.stddev))
        if cloud is None or cloud.landmarks is None or fitted is None:
            return snapshot, Result(counts=counts)
        fit = fitted[0].carried(mount)
        if snapshot is None and config.init == "configured":
            # Algorithm 1 has no step without a frame, so its run begins at the first.
            snapshot = started_as_configured(stamp_ns, imu.reading, None, imu.base_T_imu, config)
        elif snapshot is None:
            snapshot = started_at(
                stamp_ns, Pose(rot.canonical(fit.q_xyzw), fit.pose.position), config
            )

        weights = np.ones(len(cloud.points)) if cloud.weights is None else cloud.weights
        if config.paper.normalise_weights:
            weights = weights / weights.sum()
        observer, interval = snapshot.observer, imu.step_s
        if observer.fitted_ns != NEVER:
            interval = (stamp_ns - observer.fitted_ns) * 1e-9 or observer.interval
        seen = PaperFrame(mount.apply(cloud.points), cloud.landmarks, weights)
        found = algorithm_1(snapshot.state, observer, seen, imu.step_s, interval, config)
        if found is None:
            return None, Result(effects={Effect.DIVERGED})
        navigation, observer, bounds = found
        after = _at(snapshot, stamp_ns, navigation)._replace(
            observer=observer._replace(fitted_ns=stamp_ns, interval=interval),
            epochs=snapshot.epochs._replace(corrected_ns=stamp_ns, mapped_ns=stamp_ns),
        )
        return after, Result(
            "paper", frozenset(), {**counts, "inliers": len(weights)}, fit, observer.errors, bounds
        )


def _at(before: Snapshot, stamp_ns: int, reached: Navigation) -> Snapshot:
    state = before.state._replace(stamp_ns=stamp_ns, navigation=ExtendedPose._make(reached))
    return before._replace(state=state)
