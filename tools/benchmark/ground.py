"""Ground robots: blackouts on wheels, people who pass, and that no flight counts as standing."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

from scenes import ground, rigs
from se23_estimator import Config, Estimator
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.flight import Flight
from se23_estimator.datasets.made_features import stereo_frames, without_map
from se23_estimator.evaluation.recording import consistency, integrity
from se23_estimator.evaluation.replay import arrivals, feed, replay

from .scenarios import ESTIMATORS, Case, Data, against_truth, errors_of, run_ours
from .tables import BOUND, bound_cells, cell, mean_bound, table

_SEEDS = range(3)
_PEOPLE = ((1.4, 6), (1.4, 100), (0.2, 100), (0.03, 60))


def _warehouse(estimator: str) -> list[str]:
    worst, ratio, bounds = 0.0, 0.0, []
    for seed in _SEEDS:
        flight = ground.roaming(121.0, seed)
        frames = ground.landmarks(flight, ground.BLACKOUTS, seed)
        events = arrivals(flight, frames, wheels=ground.wheels(flight, ground.SLIPS, seed=seed))
        recording = replay(Estimator(Config().updated({"estimator": estimator})), events)
        errors = against_truth(recording.trajectory, Case(flight, frames))
        bounds.append(integrity(recording, errors))
        for start, end in ground.BLACKOUTS:
            dark = (errors.seconds > start) & (errors.seconds < end)
            stddevs = recording.columns("sd_px")[errors.covered][dark]
            worst = max(worst, 100.0 * errors.worst(dark)[1])
            ratio = max(ratio, np.mean((errors.position[dark] / stddevs) ** 2))
    return [cell(worst, 1, 15.0), cell(ratio, 1, 4.0), *bound_cells(*mean_bound(bounds))]


def _circling(estimator: str) -> list[str]:
    centimetres, milliseconds, ratio, bounds = 0.0, 0.0, 0.0, []
    for seed in _SEEDS:
        flight = ground.circling(180.0, (60.0, 80.0), seed)
        frames = rigs.with_wrong_rig(ground.among_tags(flight, seed), seed, 0.0, 0.0)
        events = arrivals(flight, frames, wheels=ground.wheels(flight, seed=seed))
        ours = Estimator(Config(estimator=estimator))
        recording = replay(ours, events)
        errors = against_truth(recording.trajectory, Case(flight, frames))
        centimetres = max(centimetres, errors_of(errors, 30.0)[1])
        ratio = max(ratio, consistency(recording, errors, 30.0)[1])
        bounds.append(integrity(recording, errors))
        miss = abs(ours.calibration().sensors[""].time_offset + 0.03)
        milliseconds = max(milliseconds, 1e3 * miss)
    errors = cell(centimetres, 1, 1.8), cell(ratio, 1, 3.0), cell(milliseconds, 1)
    return [*errors, *bound_cells(*mean_bound(bounds))]


def _parked(estimator: str) -> list[str]:
    centimetres = degrees = 0.0
    for seed, (speed, on_them) in enumerate(_PEOPLE):
        flight = ground.drive(20.0, seed=seed)
        frames = ground.among_people(flight, speed, on_them, (3.0, 12.0), seed)
        path = run_ours(Case(flight, frames), estimator).recording.trajectory
        positions, turns = path.positions[400:], path.q_xyzw[400:]
        centimetres = max(
            centimetres, 100.0 * np.linalg.norm(positions - positions[0], axis=1).max()
        )
        degrees = max(degrees, np.degrees(max(rot.angle_between(turns[0], q) for q in turns)))
    return [cell(centimetres, 1, 3.0), cell(degrees, 2, 0.5)]


def _fastest_standstill(flight: Flight) -> float:
    """Return the highest true speed, over half a second, at which the pose was held."""
    assert flight.truth is not None
    frames, fastest = list(stereo_frames(flight)), 0.0
    for events in (arrivals(flight, frames), arrivals(flight, without_map(iter(frames)))):
        estimator = Estimator(base_T_imu=flight.base_T_imu)
        for start in range(0, len(events), 20):
            feed(estimator, events[start : start + 20])
            if estimator.status().standstill:
                _, truth = flight.truth.at(events[start].stamp_ns - np.array([500_000_000, 0]))
                fastest = max(fastest, 2.0 * np.linalg.norm(np.diff(truth.positions, axis=0)))
    return float(fastest)


_FIGURES = (
    ("warehouse: worst error in the dark, cm", 15),
    ("warehouse: NEES in the dark", 4),
    *((f"warehouse: {each}", "") for each in BOUND),
    ("circling: RMS error, cm", 1.8),
    ("circling: NEES", 3),
    ("circling: error of the time offset, ms", ""),
    *((f"circling: {each}", "") for each in BOUND),
    ("parked among people: furthest move, cm", 3),
    ("parked among people: furthest turn, °", 0.5),
)
"""Each row's label and target."""


def _column(estimator: str) -> list[str]:
    return [*_warehouse(estimator), *_circling(estimator), *_parked(estimator)]


def measure(data: Data) -> str:
    with ProcessPoolExecutor() as pool:
        columns = list(pool.map(_column, ESTIMATORS))
        fastest = 100.0 * max(pool.map(_fastest_standstill, data.flights.values()))
    rows = [[*row, *cells] for row, *cells in zip(_FIGURES, *columns, strict=True)]
    rows.append(["fastest true motion held as a standstill, cm/s", "", cell(fastest, 1), ""])
    return table(["", "target", "`ppf`", "`ppf_kalman`"], rows)
