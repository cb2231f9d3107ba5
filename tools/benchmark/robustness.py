"""Bad starts, wrong matches, delay, loss of lock and wrong noise figures."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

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
from .tables import figures, judged, mean_bound_text, table

_STARTS = 1000
_FAULT_S = 20.0
_RECOVERED = "5°, 20 cm after 1 s"
_TARGETS = (
    ("1,000 random starts", "all converge, inside the funnel"),
    ("40% of matches wrong", "≤ 1.5 × clean"),
    ("frames 100 ms late", "≤ 1.6 × clean"),
    ("a 10 s blackout", _RECOVERED),
    ("a kidnapping by 140° and 5 m", _RECOVERED),
    ("the gyro clipped to 0.05 rad/s for 1 s", _RECOVERED),
)


def measure(data: Data) -> str:
    with ProcessPoolExecutor() as pool:
        columns = list(pool.map(partial(_column, data), ESTIMATORS))
    rows = [[*row, *cells] for row, *cells in zip(_TARGETS, *columns, strict=True)]
    return table(["", "target", "`ppf`", "`ppf_kalman`"], rows) + "\n\n" + _overconfidence(data)


def _column(data: Data, estimator: str) -> list[str]:
    cases = [case_of(f, kind) for f in data.flights.values() for kind in ("uniform", "stereo")]
    recoveries = (
        _recovery([spoil(case) for case in cases], estimator)
        for spoil in (_blackout, _kidnapping, _clipping)
    )
    return [_random_starts(data, estimator), *_degradations(cases, estimator), *recoveries]


def _outside(outcome: Outcome) -> int:
    """Count frames that left an error outside the funnel, or were set aside for being outside."""
    beyond = np.abs(outcome.recording.errors) >= outcome.recording.bounds
    return int(beyond.any(axis=1).sum()) + outcome.estimator.status().drops.get("frame_far", 0)


def _random_starts(data: Data, estimator: str) -> str:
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
    converged = sum(time < 7.0 for time in times)
    text = f"{converged} converge, the slowest in {max(times):.1f} s; {outside} frames outside"
    return judged(text, converged == _STARTS and not outside)


def _degradations(cases: list[Case], estimator: str) -> list[str]:
    ratios, bounds = [], []
    for case in cases:
        wrong = replace(case, frames=faults.with_wrong_matches(case.frames, 0.4))
        runs = run_ours(case, estimator), run_ours(wrong, estimator), run_ours(case, estimator, 0.1)
        clean, *spoiled = (errors_of(run.comparison)[1] for run in runs)
        bounds.append(list(map(bound_of, runs[1:])))
        ratios.append(np.array(spoiled) / clean)
    return [
        judged(f"mean {values.mean():.2f}, worst {values.max():.2f}", values.max() <= target)
        + f"; {mean_bound_text(own)}"
        for values, target, own in zip(
            np.transpose(ratios), (1.5, 1.6), zip(*bounds, strict=True), strict=True
        )
    ]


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


def _recovery(spoiled: list[tuple[Case, float]], estimator: str) -> str:
    worst, bounds = [], []
    for case, end_s in spoiled:
        comparison = (outcome := run_ours(case, estimator)).comparison
        bounds.append(bound_of(outcome))
        since = faults.seconds_of(case.flight, comparison.truth.stamps_ns) - end_s
        worst.append(comparison.worst((since >= 1.0) & (since < 4.0)))
    degrees, metres = np.max(worst, axis=0)
    text = f"at worst {degrees:.2f}°, {100 * metres:.1f} cm; {mean_bound_text(bounds)}"
    return judged(text, degrees < 5.0 and metres < 0.2)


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
        cells = [
            f"{figures(errors_of(each))}; up to {100 * each.worst(each.seconds > 10.0)[1]:.0f} cm"
            for each in (ours.comparison, peer)
        ]
        rows.append([label, judged(str(_outside(ours)), not _outside(ours)), *cells])
    title = f"noise 100 times too small, {data.reference}"
    return table([title, "frames outside the funnel", "`ppf_kalman`", "GTSAM"], rows)
