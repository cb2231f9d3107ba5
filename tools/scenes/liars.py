"""Ordinary robots with two to four sources, of which one has a fault that is drawn at random."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from se23_estimator import Config, Estimator, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.flight import Flight
from se23_estimator.datasets.simulated import START_NS
from se23_estimator.evaluation.errors import compare
from se23_estimator.evaluation.recording import misleading

from . import own_sensors
from .lies import KINDS, Fault, left_out, lying, random_fault
from .named import entries, mounted, replay_named
from .odometry import drifting
from .ordinary import ordinary_robot
from .poses import as_planar, as_position, measured

CAMERA = "features"
_DURATION_S = 36.0
_TYPES = {
    "mocap": "pose",
    "amcl": "pose",
    "fixes": "pose",
    "uwb": "scenes.own_sensors:Uwb",
    "base": "wheels",
    "lidar": "odometry",
}
_KINDS_OF = {
    CAMERA: ("freeze", "frame", "delay"),
    "uwb": tuple(each for each in KINDS if each != "frame"),
}


@dataclass(frozen=True, eq=False)
class Liar:
    """`streams` are sound. The fault is that of the source `faulty`."""

    flight: Flight
    streams: Mapping[str, list[Any]]
    faulty: str
    fault: Fault

    def told(self) -> dict[str, list[Any]]:
        return {**self.streams, self.faulty: lying(self.streams[self.faulty], self.fault)}

    def without_the_lies(self) -> dict[str, list[Any]]:
        return {**self.streams, self.faulty: left_out(self.streams[self.faulty], self.fault)}


class Outcome(NamedTuple):
    misleading: float
    """The share of samples that were trusted, and outside a bound."""
    trusted: float
    rms_m: float
    worst_m: float
    """From the fault's start on."""
    bound_m: float
    diagnoses: set[tuple[str, tuple[str, ...]]]
    """Each cause that was ever given, with its sources."""
    false_calibration: bool
    """Whether a mount, a clock or a scale of a sound source would be saved as wrong."""


def liar(seed: int) -> Liar:
    """One source always gives the position. The IMU has errors of scale, and vibrates."""
    random = np.random.default_rng([seed, 90])
    robot = ordinary_robot(seed, _DURATION_S, frozenset(("imu scale", "vibration")))
    flight, rolls = robot.scene.flight, robot.kind == "wheeled"
    placing = [CAMERA, "mocap", "fixes", "uwb", *["amcl"] * 2 * rolls]
    names = {str(random.choice(placing)), *["base"] * rolls}
    count = int(random.integers(2, 5))
    while len(names) < count:
        names.add(str(random.choice([*placing, "lidar", "lidar"])))
    assert flight.truth is not None
    if rolls and CAMERA not in names:  # A planar pose's floor is at 0.
        flight = replace(flight, truth=flight.truth.seen_from(Pose(position=(0.0, 0.0, -0.3))))
    noise = float(random.choice([0.02, 0.1]))
    makers = {
        CAMERA: robot.scene.frames,
        "mocap": lambda: measured(flight, 30.0, seed=seed),
        "amcl": lambda: [
            as_planar(each, (0.05, 0.02))
            for each in measured(flight, 2.0, (0.03, 0.01), seed=seed + 1000)
        ],
        "fixes": lambda: [
            as_position(each, noise)
            for each in measured(flight, 5.0, (noise, 0.0), seed=seed + 2000)
        ],
        "uwb": lambda: own_sensors.ranges(flight, bad=0.0, seed=seed),
        "base": lambda: list(robot.scene.wheels),
        "lidar": lambda: drifting(flight, 10.0, seed=seed),
    }
    streams = {name: makers[name]() for name in sorted(names)}
    faulty = str(random.choice(list(streams)))
    fault = random_fault(random, _KINDS_OF.get(faulty, KINDS), _DURATION_S / len(streams[faulty]))
    return Liar(flight, streams, faulty, fault)


def outcome_of(robot: Liar, streams: Mapping[str, list[Any]]) -> Outcome:
    settings = entries(**{name: _TYPES[name] for name in streams if name != CAMERA})
    settings |= mounted("uwb", own_sensors.ANTENNA) if "uwb" in streams else {}
    awaited = {10**6: rot.ZERO} if CAMERA in streams else None
    estimator, diagnoses = Estimator(Config().updated(settings), awaited), set()

    def listen(*_: Any) -> None:
        if (found := estimator.health.diagnosis) is not None:
            diagnoses.add((found.cause, found.sources))

    recording = replay_named(estimator, robot.flight, [], streams, 0.03, listen)
    assert robot.flight.truth is not None
    errors = compare(recording.trajectory, robot.flight.truth)
    assert errors is not None
    found, first_s = estimator.calibration(), (recording.stamps_ns[0] - START_NS) * 1e-9
    sound = [each for each in found.by_name.values() if (each.source or CAMERA) != robot.faulty]
    return Outcome(
        misleading(recording, errors),
        float(recording.trusted.mean()),
        errors.rms()["position_m"],
        errors.worst(errors.seconds >= robot.fault.start_s - first_s)[1],
        float(np.median(recording.columns("bound_p", 1))),
        diagnoses,
        estimator.health.diagnosis is None and any(each.differs for each in sound),
    )
