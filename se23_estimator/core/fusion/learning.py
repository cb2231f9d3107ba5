"""What an innovation shows of the noise: the sensor's own, its stamps', and the IMU's."""

import numpy as np

from ..calibration.noise import ImuNoise, NoiseScale, Persistence, SourceNoise
from ..calibration.sensor_view import TIME_COLUMN
from ..ekf.gate import chi2, pose_nis
from ..geometry.rotation import Array
from .context import Context, Effect
from .model import Policy
from .solving import Solution
from .standing import Contradiction

_WHITE_RESIDUALS_COSINE = 0.8
"""White residuals of three numbers are this alike one time in ten."""

_MOST_GROWTH = 9.0
"""A rejected frame counts as showing at most this many times the variance in use."""


def learnt_from(
    solution: Solution,
    policy: Policy,
    settled: bool,
    contradiction: Contradiction | None,
    context: Context,
) -> tuple[SourceNoise, ImuNoise]:
    """Return the source's noise and the IMU's, updated by a sample's innovation.

    Rejected samples count too. Noise far larger than declared would otherwise stay unlearnt. In an
    arbitrated contradiction, only residuals that are white count for the source's noise. Only drift
    that no other source denies counts for the IMU's.
    """
    assert context.snapshot is not None
    (observation, verdict, innovation, *_), snapshot = solution, context.snapshot
    (scale, persistence, jitter), imu_noise = context.status.learnt, snapshot.imu_noise
    if not context.config.calibration.learn_noise or observation.passive:
        return context.status.learnt, imu_noise
    if verdict.accepted:
        scale, persistence = _after_fusion(solution, policy, context)
    elif contradiction is not None:
        if contradiction.is_white and policy.calibrates:
            scale = scale.after(scale.value * _MOST_GROWTH, 1.0)
        is_drift = not (contradiction.is_jump or contradiction.is_white or contradiction.is_refuted)
        is_near = Effect.FAR not in context.effects
        settled = snapshot.is_settled and is_drift and is_near and not context.is_corroborated
    elif policy.calibrates and Effect.FAR not in context.effects:
        scale = _after_rejection(solution, context)
        settled = snapshot.is_settled and verdict.blames_pose and not context.other_sees_map
    else:
        settled = False
    if settled:
        gradient, information = innovation.gradient, innovation.weights()
        if verdict.accepted and policy.calibrates:
            jitter = jitter.after(gradient.item(TIME_COLUMN), information.item(TIME_COLUMN))
        is_frame = observation.sight is not None and policy.shows_heading
        evidence = gradient[:9], information[:9], is_frame, policy.on_map
        imu_noise = imu_noise.after(
            context.imu.stamp_ns, *evidence, snapshot.noise, context.config.imu
        )
    return SourceNoise(scale, persistence, jitter), imu_noise


def _after_fusion(
    solution: Solution, policy: Policy, context: Context
) -> tuple[NoiseScale, Persistence]:
    """Return the noise factor and the residuals' correlation after a fused sample.

    The factor is Helmert's: the squared residuals that an update leaves, over their redundancy. At
    rest, errors of the lens and the map do not show, so the noise is not taken for less. Of an
    arbitrated source, the part that lasts from sample to sample counts only up to the declared
    variance. More is a bias or a fault.
    """
    observation, verdict, innovation, *_ = solution
    scale, persistence, _ = context.status.learnt
    sight, least = observation.sight, float(not context.imu.statistics.excitation.shows_time_offset)
    if sight is not None and sight.shown is not None:
        return scale.after(max(sight.shown[0], least), sight.shown[1]), persistence
    if observation.measurement.noise is not None:
        return scale, persistence
    left, dof = innovation.inverse.dot(innovation.residual), float(innovation.inverse.trace())
    if observation.ids is not None:
        rows = left.reshape(-1, observation.group)
        persistence = persistence.after(observation.ids[verdict.inliers], rows, dof)
        if policy.mismatches:
            left = _winsorised(rows, innovation.inverse.diagonal()).ravel()
    shown = context.noise * float(left.dot(left)) / dof
    if policy.is_arbitrated:
        lasting = max(persistence.correlation, _likeness(left, context.status.standing.residual))
        shown -= max(lasting * shown - 1.0, 0.0)
    return scale.after(max(shown, least), dof), persistence


def _likeness(residual: Array, before: Array) -> float:
    """Return the cosine between two residuals where it is too large for noise, and otherwise 0.

    The running correlation would take many samples to show a fault that has just begun.
    """
    if len(residual) != len(before) or len(residual) < 3:
        return 0.0
    cosine = float(
        residual.dot(before) / (np.linalg.norm(residual) * np.linalg.norm(before) + 1e-30)
    )
    return cosine if cosine > _WHITE_RESIDUALS_COSINE else 0.0


def _winsorised(rows: Array, redundancies: Array) -> Array:
    """Limit each landmark's residual to the gate at the noise that the median landmark shows.

    Wrong matches that pass a wide gate would otherwise count as noise, and widen it for more.
    """
    size = rows.shape[1]
    shown = np.add.reduce(rows * rows, 1) / np.add.reduce(redundancies.reshape(-1, size), 1)
    ordered = sorted(shown.tolist())
    limit = ordered[len(ordered) // 2] * chi2(size) / chi2(size, 0.5) + 1e-30
    return rows if ordered[-1] <= limit else rows * np.sqrt(limit / shown.clip(limit))[:, None]


def _after_rejection(solution: Solution, context: Context) -> NoiseScale:
    (observation, verdict, innovation, *_), scale = solution, context.status.learnt.scale
    if observation.sight is not None and observation.sight.shown is not None:
        return scale.after(*observation.sight.shown)
    if 0.5 <= verdict.inliers.mean() < 1.0:  # Noise would not spare most of the landmarks.
        return scale
    if (spare := len(innovation.residual) - 6) <= 0 or observation.sight is None:
        return scale.after(scale.value * _MOST_GROWTH, 1.0)
    factor = (innovation.nis - pose_nis(innovation)) / spare
    return scale.after(min(context.noise * factor, scale.value * _MOST_GROWTH), spare)
