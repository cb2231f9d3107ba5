"""Named sources on synthetic robots: two wheels, odometry that resets, power-on, and ranges."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from scenes import faults, ground, own_sensors
from scenes.named import entries, local_errors, mounted, replay_named
from scenes.odometry import drifting
from se23_estimator import Config, Estimator, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.flight import Flight
from se23_estimator.datasets.made_features import uniform_frames
from se23_estimator.evaluation.errors import Comparison, compare
from se23_estimator.evaluation.recording import Recording, integrity

from .scenarios import Data
from .tables import judged, table

_SEEDS = range(100, 106)
_SIDEWAYS = Pose(rot.exp((0.0, 0.0, np.pi / 2)), (0.3, 0.0, 0.0))

_Figures = dict[tuple[str, float], float]
"""By a row's label and its target."""


def _run(
    flight: Flight, frames: Sequence[Any], streams: Mapping[str, Any], settings: Mapping[str, Any]
) -> tuple[Estimator, Recording, Comparison]:
    """A map of one unseen landmark makes the filter wait to be placed."""
    estimator = Estimator(Config().updated(settings), {10**6: rot.ZERO}, flight.base_T_imu)
    recording = replay_named(estimator, flight, frames, streams, 0.03)
    assert flight.truth is not None
    comparison = compare(recording.trajectory, flight.truth)
    assert comparison is not None
    return estimator, recording, comparison


def _judged(name: str, limit_cm: float, recording: Recording, errors: Comparison) -> _Figures:
    return {
        (f"{name}: RMS error, cm", limit_cm): 100.0 * errors.rms()["position_m"],
        (f"{name}: samples outside the bound, %", 1.0): 100.0 * integrity(recording, errors)[0],
    }


def _figures(flight: Flight, seed: int) -> _Figures:
    drive, scales = ground.roaming(40.0, seed), {"base": 1.02, "flow": 0.96}
    streams = {
        "base": ground.wheels(drive, scale=scales["base"], seed=seed),
        "flow": ground.wheels(drive, scale=scales["flow"], base_T_wheels=_SIDEWAYS, seed=seed + 50),
    }
    frames = ground.landmarks(drive, ((26.0, 40.0),), seed)
    estimator, *run = _run(drive, frames, streams, entries(base="wheels", flow="wheels"))
    found, learnt = _judged("two wheels", 4.0, *run), estimator.calibration().sources
    misses = (learnt[name].unknowns["scale"].value[0] / s - 1.0 for name, s in scales.items())
    found["two wheels: error of a scale, %", 0.5] = 100.0 * max(map(abs, misses))

    go = ground.between(2.0, 37.0)
    drive = ground.drive(
        36.0, lambda t: 0.4 * go(t), lambda t: 0.4 * go(t) * np.sin(t / 2), seed=seed
    )
    frames = ground.landmarks(drive, ((0.0, 14.0), (20.0, 30.0)), seed)
    streams = {"wheels": ground.wheels(drive, scale=1.0, seed=seed)}
    _, recording, _ = _run(drive, frames, streams, {"odom_frame": "odom", "publish_odom_tf": True})
    drift, jump = local_errors(recording.local, drive.truth)
    found["power-on: the local pose's drift, cm", 20.0] = 100.0 * drift
    found["power-on: its largest jump, mm", 5.0] = 1e3 * jump

    frames = list(uniform_frames(flight, seed=seed))[:200]
    streams = {"vio": drifting(flight, resets_s=[22.0], seed=seed)}
    found |= _judged("odometry", 20.0, *_run(flight, frames, streams, entries(vio="odometry"))[1:])

    streams = {"uwb": own_sensors.ranges(flight, seed=seed)}
    settings = entries(uwb="scenes.own_sensors:Uwb") | mounted("uwb", own_sensors.ANTENNA)
    return found | _judged("ranges", 10.0, *_run(flight, [], streams, settings)[1:])


def measure(data: Data) -> str:
    flight = faults.cut(data.flights[data.reference], 2.0, 38.0)
    with ProcessPoolExecutor() as pool:
        runs = list(pool.map(_figures, [flight] * len(_SEEDS), _SEEDS))
    rows = []
    for label, target in runs[0]:
        values = [run[label, target] for run in runs]
        worst = judged(f"{max(values):.2f}", max(values) <= target)
        rows.append([label, f"{target:g}", f"{np.median(values):.2f}", worst])
    return table(["", "target", "median", "worst"], rows)
