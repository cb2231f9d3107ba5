"""Algorithm 1 and Appendix A of Hashim, Abouheaf and Abido (2021), with their slips mended.

docs/filter.md lists the slips. Nothing is added: no biases, outlier rejection or covariance.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..config import Config
from ..ekf.state import State
from ..geometry import rotation as rot
from ..geometry.extended_pose import ExtendedPose
from ..geometry.rotation import Array
from .funnel import Errors, Funnel, barrier
from .observer import Observer

_WIDENING = 1e-3
"""Line 10's small constant."""

_DIVERGENCE_LIMIT = 1e6
"""An error or a speed beyond this has diverged."""


class PaperFrame(NamedTuple):
    """The paper's y_i, in the IMU's frame, with their p_i and s_i."""

    points: Array
    landmarks: Array
    weights: Array


@dataclass(frozen=True, slots=True, eq=False)
class _Corrections:
    w_omega: Array
    w_v: Array
    w_a: Array
    sigma_rate: Array
    observer: Observer
    bounds: Errors


def algorithm_1(
    state: State,
    before: Observer,
    frame: PaperFrame,
    dt: float,
    interval: float,
    config: Config,
) -> tuple[ExtendedPose, Observer, Errors] | None:
    """Finish the IMU step of length dt with a correction over `interval`: lines 5 to 19.

    Return the estimate, the funnel with σ̂, and the bounds; or None if the filter has diverged.
    """
    # The shared prediction has applied gravity, which the paper leaves to line 19.
    gravity, (q_xyzw, position, velocity) = state.gravity, state.navigation
    predicted = ExtendedPose(
        q_xyzw, rot.add(position, gravity, -0.5 * dt * dt), rot.add(velocity, gravity, -dt)
    )
    if not np.abs(predicted.velocity).max() < _DIVERGENCE_LIMIT:
        return None
    found = _corrections(state.stamp_ns, predicted, before, frame, config)
    dv = dt * np.array(gravity) - interval * found.w_a
    step = (-interval * found.w_omega, -interval * found.w_v, dv)
    if not np.abs(step).max() < _DIVERGENCE_LIMIT:
        return None
    apply = _matrix_step if config.paper.form == "matrix" else _quaternion_step
    corrected = apply(predicted, _exponential(*step, dt), dt)
    sigma = rot.add(before.sigma, found.sigma_rate.tolist(), interval)
    return corrected, found.observer._replace(sigma=sigma), found.bounds


def _corrections(
    stamp_ns: int,
    predicted: ExtendedPose,
    before: Observer,
    frame: PaperFrame,
    config: Config,
) -> _Corrections:
    gains, settings, (points, landmarks, weights) = config.gains, config.ppf, frame
    map_R_body, position = rot.to_matrix(predicted.q_xyzw), predicted.position
    centroid = weights @ landmarks / weights.sum()
    spokes = (landmarks - centroid).T * weights
    scatter = spokes @ (landmarks - centroid)  # M
    turned = spokes @ points @ map_R_body.T  # M R~
    shift = centroid - map_R_body @ (weights @ points) / weights.sum() - position  # R~' P~_epsilon
    antisymmetric = 0.5 * (turned - turned.T)
    upsilon = antisymmetric[(2, 0, 1), (1, 2, 0)]
    # Noise can push this below zero, where the paper's e_1 cannot be.
    e_1 = max(0.25 * float(np.trace(scatter - turned)), 0.0)
    x, y, z = shift.tolist()

    widths = 1.2 * e_1 + 0.5, 2.0 * abs(x) + 2.0, 2.0 * abs(y) + 2.0, 2.0 * abs(z) + 2.0
    opened = before.funnel or Funnel(stamp_ns, widths)
    chosen = (settings.attitude_delta, *[settings.position_delta] * 3)
    deltas = [d or start for d, start in zip(chosen, opened.starts(settings), strict=True)]
    funnel = opened.xi(stamp_ns, settings)
    transforms = []
    for error, xi, delta in zip((e_1, x, y, z), funnel, deltas, strict=True):
        needed = abs(error) / min(delta, 1.0)
        widened = needed * (1.0 + 1e-12) + _WIDENING if needed >= xi else xi
        transforms.append(barrier(error, delta * widened))
    (e_r, delta_r), (e_p, delta_p) = transforms[0], np.array(transforms[1:]).T

    upsilon_body = map_R_body.T @ upsilon
    rate = delta_r * e_r + 1.0 if config.paper.w_omega == "theorem" else (e_r + 1.0) * delta_r
    adaptive = (
        delta_r / 4.0 * (e_1 + 2.0) / (e_1 + 1.0) * map_R_body @ (upsilon_body * before.sigma)
    )
    w_omega = -gains.k_w * rate * upsilon - adaptive
    k_r = gains.gamma_sigma * (e_1 + 2.0) / 8.0 * delta_r**2 * math.exp(e_r)
    a, b, c, d = (delta * xi for delta, xi in zip(deltas, funnel, strict=True))
    return _Corrections(
        w_omega,
        rot.skew(centroid) @ w_omega
        - gains.l_p * shift
        - gains.k_v / gains.epsilon * delta_p * e_p,
        -gains.k_a * (gains.k_v / gains.mu * delta_p + 1.0) * delta_p * e_p,
        k_r * upsilon_body**2 - gains.k_sigma * gains.gamma_sigma * np.array(before.sigma),
        before._replace(funnel=opened, errors=(e_1, x, y, z)),
        (a, b, c, d),
    )


def _exponential(turn: Array, move: Array, dv: Array, dt: float) -> ExtendedPose:
    """Return line 19's exp(-W dt) = exp(u([turn]x, move, dv, -dt)), less its entry -dt."""
    step = ExtendedPose.exp(turn.tolist(), move, dv)
    coupling = (rot.integrals(turn)[1] @ dv).tolist()
    return step._replace(position=rot.add(step.position, coupling, -dt))


def _matrix_step(predicted: ExtendedPose, step: ExtendedPose, dt: float) -> ExtendedPose:
    left, right = step.matrix(), predicted.matrix()
    left[4, 3], right[4, 3] = -dt, dt
    return ExtendedPose.from_matrix(left @ right)


def _quaternion_step(predicted: ExtendedPose, step: ExtendedPose, dt: float) -> ExtendedPose:
    """Integrate Appendix A: Q+ = exp(-Psi dt / 2) Q, and P and V by the same quaternion."""
    q_xyzw, position, velocity = step @ predicted
    return ExtendedPose(rot.normalised(q_xyzw), rot.add(position, step.velocity, dt), velocity)
