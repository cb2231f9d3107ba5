"""Robots for the tests of sources that lie, and what became of them."""

from dataclasses import replace

import numpy as np

from scenes import ground
from scenes.poses import as_planar, as_position, measured
from se23_estimator import Pose
from se23_estimator.datasets.simulated import START_NS
from se23_estimator.evaluation.recording import misleading

from .sources import fly_with


def weaving(duration, forward=0.25):
    """Speed up and slow down in turns, after 1 s. A negative `forward` reverses."""
    going = ground.between(1.0, np.inf)
    return ground.drive(
        duration,
        lambda t: going(t) * (forward + 0.15 - 0.35 * np.cos(0.9 * (t - 1.0))),
        lambda t: going(t) * (0.2 + 0.6 * np.sin(0.7 * t)),
    )


def amcl(flight):
    return [as_planar(each, (0.05, 0.02)) for each in measured(flight, 2.0, (0.03, 0.01))]


def fixes(flight, stddev=0.02, rate=5.0, lever=(0.0, 0.0, 0.0)):
    """The lever is not declared."""
    poses = measured(flight, rate, (stddev, 0.0), Pose(position=lever), seed=1)
    return [replace(as_position(each, stddev), base_T_sensor=Pose()) for each in poses]


def spoilt(samples, start_s, end_s, change):
    return [
        change(each) if start_s <= (each.stamp_ns - START_NS) * 1e-9 < end_s else each
        for each in samples
    ]


def without(samples, start_s, end_s):
    return list(filter(None, spoilt(samples, start_s, end_s, lambda _: None)))


def moved(by, body=None):
    """Return what moves a pose's world, and turns its body."""
    return lambda each: replace(each, map_T_sensor=by @ each.map_T_sensor @ (body or Pose()))


def misled(result):
    return misleading(result.recording, result.comparison)


def diagnosed(flight, streams, settings, frames=()):
    """Return the result, and the second at which each cause with its sources was first given."""
    said = {}

    def listen(estimator, stamp_ns):
        if found := estimator.health.diagnosis:
            said.setdefault((found.cause, *found.sources), (stamp_ns - START_NS) * 1e-9)

    return fly_with(flight, frames, streams, settings, each=listen), said
