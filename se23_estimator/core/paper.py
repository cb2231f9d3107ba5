"""Algorithm 1 and Appendix A of Hashim, Abouheaf and Abido (2021), with their slips mended.

docs/filter.md lists the slips. Nothing is added: no biases, outlier rejection or covariance.
"""

import math
from dataclasses import dataclass

import numpy as np

from . import rotation as rot
from .belief import Belief
from .config import Config
from .funnel import Errors, Funnel, barrier
from .observation import Observation
from .predict import Nav
from .rotation import Array
from .verdict import Verdict

_WIDENING = 1e-3
"""Line 10's small constant."""

_ABSURD = 1e6
"""An error or a speed beyond this has diverged."""


@dataclass(frozen=True, slots=True, eq=False)
class Corrections:
    w_omega: Array
    w_v: Array
    w_a: Array
    sigma_rate: Array
    errors: Errors
    bounds: Errors


def correct(belief: Belief, observation: Observation, dt: float, config: Config) -> Verdict:
    """Finish the IMU step of length dt with the frame's correction: lines 5 to 19.

    Where frames are rarer than samples, the correction stands for the whole interval between them.
    """
    unplaced = 0 if observation.tracks is None else len(observation.tracks.ids)
    if observation.mapped is None or observation.mapped.fit is None:
        return Verdict(unplaced=unplaced)
    matches = observation.mapped.matches
    weights = np.ones(len(matches)) if observation.confidences is None else observation.confidences
    if config.paper.normalise_weights:
        weights = weights / weights.sum()
    if belief.funnel is None:
        belief.interval = dt
    belief.mark_fitted()
    belief.mapped_ns = belief.stamp_ns

    # The shared prediction has applied gravity, which the paper leaves to line 19.
    gravity = np.array([0.0, 0.0, -config.gravity])
    position = belief.nav[4:7] - 0.5 * gravity * dt * dt
    velocity = belief.nav[7:] - gravity * dt
    if not np.abs(velocity).max() < _ABSURD:
        return Verdict(diverged=True)
    found = _corrections(belief, position, matches.points, matches.landmarks, weights, config)
    interval = belief.interval
    step = (-interval * found.w_omega, -interval * found.w_v, gravity * dt - interval * found.w_a)
    if not np.abs(step).max() < _ABSURD:
        return Verdict(diverged=True)
    apply = _matrix_step if config.paper.form == "matrix" else _quaternion_step
    belief.nav = apply(belief.nav[:4], position, velocity, *step, dt)
    x, y, z = (belief.sigma + interval * found.sigma_rate).tolist()
    belief.sigma, belief.errors = (x, y, z), found.errors
    return Verdict("paper", found.errors, found.bounds, len(matches), unplaced=unplaced)


def _corrections(
    belief: Belief, position: Array, points: Array, landmarks: Array, weights: Array, config: Config
) -> Corrections:
    gains, settings = config.gains, config.ppf
    map_R_body = rot.to_matrix(belief.nav[:4])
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

    if belief.funnel is None:
        widths = 1.2 * e_1 + 0.5, 2.0 * abs(x) + 2.0, 2.0 * abs(y) + 2.0, 2.0 * abs(z) + 2.0
        belief.funnel = Funnel(belief.stamp_ns, widths)
    chosen = (settings.attitude_delta, *[settings.position_delta] * 3)
    deltas = [d or start for d, start in zip(chosen, belief.funnel.starts(settings), strict=True)]
    funnel = belief.funnel.xi(belief.stamp_ns, settings)
    transforms = []
    for error, xi, delta in zip((e_1, x, y, z), funnel, deltas, strict=True):
        needed = abs(error) / min(delta, 1.0)
        widened = needed * (1.0 + 1e-12) + _WIDENING if needed >= xi else xi
        transforms.append(barrier(error, delta * widened))
    (e_r, delta_r), (e_p, delta_p) = transforms[0], np.array(transforms[1:]).T

    upsilon_body = map_R_body.T @ upsilon
    rate = delta_r * e_r + 1.0 if config.paper.w_omega == "theorem" else (e_r + 1.0) * delta_r
    adaptive = (
        delta_r / 4.0 * (e_1 + 2.0) / (e_1 + 1.0) * map_R_body @ (upsilon_body * belief.sigma)
    )
    w_omega = -gains.k_w * rate * upsilon - adaptive
    k_r = gains.gamma_sigma * (e_1 + 2.0) / 8.0 * delta_r**2 * math.exp(e_r)
    a, b, c, d = (delta * xi for delta, xi in zip(deltas, funnel, strict=True))
    return Corrections(
        w_omega,
        rot.skew(centroid) @ w_omega
        - gains.l_p * shift
        - gains.k_v / gains.epsilon * delta_p * e_p,
        -gains.k_a * (gains.k_v / gains.mu * delta_p + 1.0) * delta_p * e_p,
        k_r * upsilon_body**2 - gains.k_sigma * gains.gamma_sigma * np.array(belief.sigma),
        (e_1, x, y, z),
        (a, b, c, d),
    )


def _exponential(turn: Array, move: Array, kick: Array, dt: float) -> Array:
    """Return exp(u([turn]x, move, kick, -dt)), which is line 19's exp(-W dt), in closed form."""
    c1, c2, c3 = rot.integral_coefficients(float(turn @ turn))
    once = rot.skew(turn)
    twice = once @ once
    gamma_1 = np.eye(3) + c1 * once + c2 * twice
    gamma_2 = 0.5 * np.eye(3) + c2 * once + c3 * twice
    result = np.eye(5)
    result[:3, :3] += once @ gamma_1
    result[:3, 3] = gamma_1 @ move - dt * gamma_2 @ kick
    result[:3, 4] = gamma_1 @ kick
    result[4, 3] = -dt
    return result


def _matrix_step(
    q_xyzw: Nav, position: Array, velocity: Array, turn: Array, move: Array, kick: Array, dt: float
) -> Nav:
    predicted = np.eye(5)
    predicted[:3] = np.column_stack([rot.to_matrix(q_xyzw), position, velocity])
    predicted[4, 3] = dt
    state = _exponential(turn, move, kick, dt) @ predicted
    return (*rot.from_matrix(state[:3, :3]), *state[:3, 3].tolist(), *state[:3, 4].tolist())


def _quaternion_step(
    q_xyzw: Nav, position: Array, velocity: Array, turn: Array, move: Array, kick: Array, dt: float
) -> Nav:
    """Integrate Appendix A: Q+ = exp(-Psi dt / 2) Q, and P and V by the same quaternion."""
    step = rot.exp(turn.tolist())
    forced = _exponential(turn, move, kick, dt)[:3, 3:]
    return (
        *rot.normalised(rot.multiply(step, q_xyzw)),
        *(rot.rotate(step, position) + forced @ (1.0, dt)).tolist(),
        *(rot.rotate(step, velocity) + forced[:, 1]).tolist(),
    )
