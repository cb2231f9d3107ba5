"""Ten hours of simulated flight at the full rates."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

from se23_estimator import Config, Estimator
from se23_estimator.datasets.made_features import uniform_frames
from se23_estimator.datasets.simulated import simulated_flight
from se23_estimator.evaluation.replay import arrivals, feed

from .scenarios import ESTIMATORS, Data
from .tables import judged, table

_PIECES, _PIECE_S = 60, 600.0


def _fly(name: str) -> np.ndarray:
    estimator, checks = Estimator(Config(estimator=name)), []
    for piece in range(_PIECES):
        flight = simulated_flight(_PIECE_S, seed=piece, start_s=piece * _PIECE_S)
        feed(estimator, arrivals(flight, uniform_frames(flight, seed=piece)))
        estimate = estimator.estimate()
        assert estimate is not None
        assert flight.truth is not None
        checks.append((
            abs(np.linalg.norm(estimate.q_xyzw) - 1.0),
            np.linalg.eigvalsh(estimate.covariance)[0],
            np.linalg.norm(estimate.position - flight.truth.positions[-1]),
        ))  # fmt: skip
    return np.array(checks)


def measure(_: Data) -> str:
    with ProcessPoolExecutor() as pool:
        lengths, eigenvalues, errors = np.array(list(pool.map(_fly, ESTIMATORS))).transpose(2, 0, 1)
    rows = [
        ["the quaternion's length, from 1", *(f"{each.max():.0e}" for each in lengths)],
        ["the least eigenvalue", *(judged(f"{e.min():.0e}", e.min() > 0.0) for e in eigenvalues)],
        ["the largest position error", *(f"{100 * each.max():.1f} cm" for each in errors)],
    ]
    return table(["sampled every 10 minutes", "`ppf`", "`ppf_kalman`"], rows)
