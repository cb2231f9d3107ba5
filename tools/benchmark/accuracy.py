"""Errors and the honesty of the covariance, over every flight and scenario."""

from pathlib import Path

import numpy as np

from se23_estimator import load_config
from se23_estimator.core.parameters import values_of

from .scenarios import (
    ESTIMATORS,
    SCENARIOS,
    Data,
    PeerRun,
    against_truth,
    bound_of,
    case_of,
    consistency_of,
    errors_of,
    run_ours,
    true_biases,
)
from .tables import BOUND, bound_cells, cell, geometric_mean, table

_QUANTITIES = "attitude", "position", "velocity"
_ERRORS = "attitude, °", "position, cm", "velocity, cm/s"
_TARGETS = {"ppf": 1.35, "ppf_kalman": 1.05}


def measure(data: Data) -> str:
    rows = []
    ratios: dict[str, list[np.ndarray]] = {name: [] for name in ESTIMATORS}
    honesty: dict[str, list[np.ndarray]] = {name: [] for name in ESTIMATORS}
    for name, flight in data.flights.items():
        biases = true_biases(flight)
        for scenario in SCENARIOS:
            case = case_of(flight, scenario)
            peer = errors_of(against_truth(PeerRun(case, biases).trajectory(), case))
            rows.append([name, scenario, "GTSAM", *_error_cells(peer), *[""] * 5])
            for estimator in ESTIMATORS:
                outcome = run_ours(case, estimator)
                errors, nees = errors_of(outcome.comparison), consistency_of(outcome)
                ratios[estimator].append(errors / peer)
                honesty[estimator].append(nees)
                cells = *_error_cells(errors), *map(_nees_cell, nees, np.isfinite(peer))
                rows.append(["", "", f"`{estimator}`", *cells, *bound_cells(*bound_of(outcome))])

    overall = []
    for estimator, target in _TARGETS.items():
        means, worsts = geometric_mean(ratios[estimator]), np.nanmax(ratios[estimator], axis=0)
        figures = zip(_QUANTITIES, means, worsts, geometric_mean(honesty[estimator]), strict=True)
        overall += [
            [
                f"`{estimator}`",
                name,
                cell(mean, 2, target),
                target,
                cell(worst, 2),
                _nees_cell(nees),
            ]
            for name, mean, worst, nees in figures
        ]
    header = ["", "", "error over GTSAM's", "target", "worst case", "NEES (0.5 to 2)"]
    columns = ["flight", "scenario", "estimator", *_ERRORS]
    columns += [*(f"NEES, {each}" for each in _QUANTITIES), *BOUND]
    parts = [table(header, overall), table(columns, rows), _paper_experiment(data)]
    if short := sorted(data.paths.keys() - data.flights.keys()):
        parts.append(f"Too short for these figures, or without truth: {', '.join(short)}.")
    return "\n\n".join(parts)


def _error_cells(errors: np.ndarray) -> list[str]:
    return list(map(cell, errors, (3, 2, 2)))


def _nees_cell(nees: float, has_truth: bool = True) -> str:
    return cell(nees, 2, 2.0, 0.5) if has_truth else "–"


def _paper_experiment(data: Data) -> str:
    settings = values_of(load_config(Path(__file__).parents[2] / "config" / "paper.yaml"))
    del settings["estimator"]
    flight, rows = data.flights[data.reference], []
    runs = [("`config/paper.yaml`", "paper", 200.0, settings)]
    runs += [("`ppf`", "ppf", rate, {"init": "configured"}) for rate in (200.0, 20.0, 5.0)]
    for label, estimator, rate, more in runs:
        comparison = run_ours(case_of(flight, "paper", rate), estimator, **more).comparison
        settled = cell(comparison.settling_time(5.0, 0.2), 1)
        rows.append([label, f"{rate:g}", settled, *_error_cells(errors_of(comparison))])
    title = f"{data.reference}, paper scenario, from identity"
    return table([title, "features, Hz", "within 5° and 20 cm from, s", *_ERRORS], rows)
