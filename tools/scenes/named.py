"""Flights with named sources."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from se23_estimator import Estimator, FeatureFrame, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.flight import Flight
from se23_estimator.datasets.trajectory import Trajectory
from se23_estimator.evaluation.recording import Recorder, Recording
from se23_estimator.evaluation.replay import arrivals, feed


def entries(**types: str) -> dict[str, Any]:
    """Return the parameters of these sources, each on the topic of its name."""
    return {
        f"sources.{name}.{key}": value
        for name, kind in types.items()
        for key, value in (("type", kind), ("topic", f"/{name}"))
    }


def mounted(name: str, pose: Pose) -> dict[str, Any]:
    return {
        f"sources.{name}.mount_position": pose.position,
        f"sources.{name}.mount_orientation_xyzw": pose.q_xyzw,
    }


def replay_named(
    estimator: Estimator,
    flight: Flight,
    frames: Sequence[FeatureFrame],
    streams: Mapping[str, Sequence[Any]],
    late_s: float = 0.0,
    each: Callable[[Estimator, int], Any] | None = None,
) -> Recording:
    """`streams` holds each source's messages. `each` is called before every message."""
    recorder = Recorder(estimator)
    events = [(event.stamp_ns, 1, "", event) for event in arrivals(flight, frames)]
    for name, messages in streams.items():
        events += [(m.stamp_ns + round(1e9 * late_s), 0, name, m) for m in messages]
    for stamp_ns, _, name, event in sorted(events, key=lambda entry: entry[:2]):
        if each is not None:
            each(estimator, stamp_ns)
        if name:
            estimator.add(name, event, getattr(event, "topic", ""))
        else:
            feed(estimator, [event])
    return recorder.finish()


def local_errors(local: Trajectory, truth: Trajectory) -> tuple[float, float]:
    """Return the largest drift from where it began, and the largest error of one step."""
    covered, truth = truth.at(local.stamps_ns)
    local = local.select(covered)
    *_, z, w = (truth.pose(0) @ local.pose(0).inverse()).q_xyzw
    errors = local.seen_from(Pose(rot.normalised((0.0, 0.0, z, w)))).positions - truth.positions
    drifts, steps = (
        np.linalg.norm(e, axis=1) for e in (errors - errors[0], np.diff(errors, axis=0))
    )
    return float(drifts.max()), float(steps.max())
