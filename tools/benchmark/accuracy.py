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
from .tables import bound_text, figures, geometric_mean, judged, table

_DIGITS = (3, 2, 2)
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
            cells = [name, scenario, figures(peer, _DIGITS)]
            for estimator in ESTIMATORS:
                outcome = run_ours(case, estimator)
                ratios[estimator].append(errors_of(outcome.comparison) / peer)
                honesty[estimator].append(consistency_of(outcome))
                cells.append(figures(errors_of(outcome.comparison), _DIGITS))
                cells[-1] += f"; {bound_text(*bound_of(outcome))}"
            for values in (honesty[estimator][-1] for estimator in ESTIMATORS):
                cells.append(judged(figures(values), _is_honest(values)))
            rows.append(cells)

    overall = []
    for estimator, target in _TARGETS.items():
        ratio, honest = geometric_mean(ratios[estimator]), geometric_mean(honesty[estimator])
        overall.append([
            f"`{estimator}`",
            judged(figures(ratio), (ratio <= target).all()),
            f"≤ {target}",
            figures(np.nanmax(ratios[estimator], axis=0)),
            judged(figures(honest), _is_honest(honest)),
        ])  # fmt: skip
    header = ["", "error over GTSAM's", "target", "worst case", "NEES (0.5 to 2)"]
    columns = ["flight", "scenario", "GTSAM", "`ppf`", "`ppf_kalman`"]
    columns += [f"NEES, `{estimator}`" for estimator in ESTIMATORS]
    parts = [table(header, overall), table(columns, rows), _paper_experiment(data)]
    if short := sorted(data.paths.keys() - data.flights.keys()):
        parts.append(f"Too short for these figures, or without truth: {', '.join(short)}.")
    return "\n\n".join(parts)


def _is_honest(values: np.ndarray) -> bool:
    return not ((values < 0.5) | (values > 2.0)).any()


def _paper_experiment(data: Data) -> str:
    settings = values_of(load_config(Path(__file__).parents[2] / "config" / "paper.yaml"))
    del settings["estimator"]
    flight, rows = data.flights[data.reference], []
    runs = [("`config/paper.yaml`", "paper", 200.0, settings)]
    runs += [("`ppf`", "ppf", rate, {"init": "configured"}) for rate in (200.0, 20.0, 5.0)]
    for label, estimator, rate, more in runs:
        comparison = run_ours(case_of(flight, "paper", rate), estimator, **more).comparison
        settled = f"{comparison.settling_time(5.0, 0.2):.1f} s"
        rows.append([label, f"{rate:g} Hz", settled, figures(errors_of(comparison), _DIGITS)])
    title = f"{data.reference}, paper scenario, from identity"
    return table([title, "features", "within 5° and 20 cm from", "RMS"], rows)
