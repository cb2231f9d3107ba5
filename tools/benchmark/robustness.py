"""Bad starts, wrong matches, delay, loss of lock and wrong noise figures."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
from scipy.spatial.transform import Rotation

from scenes import faults, rigs

from .scenarios import (
    ESTIMATORS,
    SCENARIOS,
    Case,
    Data,
    Outcome,
    PeerRun,
    against_truth,
    bound_of,
    case_of,
    errors_of,
    run_ours,
    true_biases,
)
from .tables import BOUND, bound_cells, cell, mean_bound, table

_STARTS = 1000
_FAULT_S = 20.0
_LASTING_FAULTS = ("40% of matches wrong", 1.5), ("frames 100 ms late", 1.6)


def measure(data: Data) -> str:
    with ProcessPoolExecutor() as pool:
        starts = pool.map(partial(_random_starts, data), ESTIMATORS)
        degraded, recovered = zip(*pool.map(partial(_faults, data), ESTIMATORS), strict=True)
    of_starts = "converge", "slowest, s", "frames outside the funnel"
    of_ratios = "estimator", "target", "error over the clean one, mean", "worst"
    of_recoveries = "estimator", "worst attitude, °", "worst position, cm"
    return "\n\n".join([
        table([f"{_STARTS:,} random starts", *of_starts], starts),
        table(["fault", *of_ratios, *BOUND], chain(*zip(*degraded, strict=True))),
        table(["recovery from", *of_recoveries, *BOUND], chain(*zip(*recovered, strict=True))),
        _overconfidence(data),
    ])  # fmt: skip


def _faults(data: Data, estimator: str) -> tuple[list[list[str]], list[list[str]]]:
    """Return the rows of the faults that last, and of those that pass."""
    cases = [case_of(f, kind) for f in data.flights.values() for kind in ("uniform", "stereo")]
    recoveries = [
        [label, f"`{estimator}`", *_recovery([spoil(case) for case in cases], estimator)]
        for label, spoil in (
            ("a 10 s blackout", _blackout),
            ("a kidnapping by 140° and 5 m", _kidnapping),
            ("the gyro clipped to 0.05 rad/s for 1 s", _clipping),
        )
    ]
    return _degradations(cases, estimator), recoveries


def _outside(outcome: Outcome) -> int:
    """Count frames that left an error outside the funnel, or were set aside for being outside."""
    beyond = np.abs(outcome.recording.errors) >= outcome.recording.bounds
    return int(beyond.any(axis=1).sum()) + outcome.estimator.status().drops.get("frame_far", 0)


def _random_starts(data: Data, estimator: str) -> list[str]:
    random, flights = np.random.default_rng(0), list(data.flights.values())
    times, outside = [], 0
    for index in range(_STARTS):
        begin = random.uniform(3.0, 25.0)
        flight = faults.cut(flights[index % len(flights)], begin, begin + 8.0)
        assert flight.truth is not None
        axis, direction = (each / np.linalg.norm(each) for each in random.normal(size=(2, 3)))
        angle = np.pi if index % 7 == 0 else random.uniform(0.0, np.pi)
        distance = 100.0 if index % 11 == 0 else random.uniform(0.0, 100.0)
        _, truth = flight.truth.at(flight.stamps_ns)
        attitude = Rotation.from_rotvec(angle * axis) * Rotation.from_quat(truth.q_xyzw[0])
        start = {
            "initial.orientation_xyzw": attitude.as_quat(),
            "initial.position": truth.positions[0] + distance * direction,
        }
        case = case_of(flight, SCENARIOS[index % 3])
        outcome = run_ours(case, estimator, init="configured", **start)
        times.append(outcome.comparison.settling_time(5.0, 0.2))
        outside += _outside(outcome)
    converged = cell(sum(time < 7.0 for time in times), 0, least=_STARTS)
    return [f"`{estimator}`", converged, cell(max(times), 1), cell(outside, 0, 0)]


def _degradations(cases: list[Case], estimator: str) -> list[list[str]]:
    ratios, bounds = [], []
    for case in cases:
        wrong = replace(case, frames=faults.with_wrong_matches(case.frames, 0.4))
        runs = run_ours(case, estimator), run_ours(wrong, estimator), run_ours(case, estimator, 0.1)
        clean, *spoiled = (errors_of(run.comparison)[1] for run in runs)
        bounds.append(list(map(bound_of, runs[1:])))
        ratios.append(np.array(spoiled) / clean)
    rows = []
    for index, (label, target) in enumerate(_LASTING_FAULTS):
        own, bound = np.array(ratios)[:, index], mean_bound(np.array(bounds)[:, index])
        cells = f"{target:g}", cell(own.mean(), 2), cell(own.max(), 2, target)
        rows.append([label, f"`{estimator}`", *cells, *bound_cells(*bound)])
    return rows


def _blackout(case: Case) -> tuple[Case, float]:
    frames = faults.with_blackout(case.flight, case.frames, _FAULT_S, _FAULT_S + 10.0)
    return replace(case, frames=frames), _FAULT_S + 10.0


def _kidnapping(case: Case) -> tuple[Case, float]:
    return Case(*faults.kidnapped(case.flight, case.frames, _FAULT_S, 140.0, 5.0)), _FAULT_S


def _clipping(case: Case) -> tuple[Case, float]:
    """Clip the second, between 15 and 35 s, in which the vehicle turns most."""
    seconds = faults.seconds_of(case.flight, case.flight.stamps_ns)
    turns = [case.flight.gyro[seconds.astype(int) == at].sum(axis=0) for at in range(15, 35)]
    start = 15.0 + float(np.linalg.norm(turns, axis=1).argmax())
    flight = faults.with_clipped_gyro(case.flight, start, start + 1.0, 0.05)
    return replace(case, flight=flight), start + 1.0


def _recovery(spoiled: list[tuple[Case, float]], estimator: str) -> list[str]:
    worst, bounds = [], []
    for case, end_s in spoiled:
        comparison = (outcome := run_ours(case, estimator)).comparison
        bounds.append(bound_of(outcome))
        since = faults.seconds_of(case.flight, comparison.truth.stamps_ns) - end_s
        worst.append(comparison.worst((since >= 1.0) & (since < 4.0)))
    degrees, metres = np.max(worst, axis=0)
    return [cell(degrees, 2, 5.0), cell(100 * metres, 1, 20.0), *bound_cells(*mean_bound(bounds))]


def _overconfidence(data: Data) -> str:
    flight = data.flights[data.reference]
    case, biases, imu = case_of(flight, "uniform"), true_biases(flight), rigs.imu_noise(0.01)
    rows = []
    for label, settings, feature_scale in (
        ("the IMU's", imu, 1.0),
        ("the IMU's and the features'", {**imu, "features.stddev": 5e-4}, 0.01),
    ):
        ours = run_ours(case, "ppf_kalman", **settings)
        peer = against_truth(PeerRun(case, biases, 0.01, feature_scale).trajectory(), case)
        for name, errors, outside in (
            ("`ppf_kalman`", ours.comparison, cell(_outside(ours), 0, 0)),
            ("GTSAM", peer, ""),
        ):
            worst = cell(100 * errors.worst(errors.seconds > 10.0)[1], 0)
            rows.append([label, name, *(cell(e, 2) for e in errors_of(errors)), worst, outside])
    title = f"noise 100 times too small, {data.reference}"
    of_errors = "attitude, °", "position, cm", "velocity, cm/s", "worst position, cm"
    return table([title, "estimator", *of_errors, "frames outside the funnel"], rows)
