"""The Kalman filter and the observer together, as `ppf` and `ppf_kalman` run them."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..calibration.imu_scale import GYRO_SCALE, at_operating_point
from ..calibration.noise import as_declared, with_own_gyro_walk
from ..config import Config
from ..ekf.blocks import ATTITUDE
from ..ekf.clones import ZUPT_CLONE
from ..ekf.prediction import Navigation, coast
from ..ekf.propagation import UNSEEN, ProcessNoise, propagate
from ..geometry.extended_pose import ExtendedPose
from ..ppf.funnel import open_funnel
from ..ppf.observer import Fix, Followed, Observer, carried, follow, noted, opened
from ..types import NEVER
from .context import Effect, ImuStatistics, Moment
from .frame_fit import fit_of, position_stddev_of, recalibration_of
from .fuse import Fusion, fuse
from .model import AnyModel, Part
from .result import GateTest, Result
from .snapshot import Snapshot
from .two_maps import in_its_map

_LONG_GAP_S, _IN_A_LONG_GAP = 0.25, ProcessNoise(gyro=0.5**2, accel=0.8**2)
"""What a straight line between two readings misses. It goes with the gap's fifth power."""

_WALK_WITHOUT_TURNS = 0.01
"""The accelerometer's bias walk mostly stands for its scale and skew, which need a turn to show."""

_STDDEV_REFRESH_FRAMES = 8
"""The filter's variance changes slowly, so the observer hears of it once in so many frames."""

_ON_THE_GROUND = ProcessNoise(gyro=0.01**2, accel=1.0, gyro_turn=0.1**2)
"""What a vehicle on the ground may do beside the turn that its odometry reports."""


class Filter:
    slack_ns = 2_500_000
    """A sample this near to one of the IMU's is fused at that, which saves splitting a step."""
    curves_rate = True
    """Whether the rate may change within a step, or is held at the mean of the step's two ends."""

    def advance(
        self,
        before: Snapshot,
        stamp_ns: int,
        reached: Navigation,
        imu: ImuStatistics,
        config: Config,
        gap_s: float = 0.0,
    ) -> Snapshot:
        """Move to a later stamp, which the prediction has reached, across a gap if there is one."""
        state, observer = before.state, before.observer
        end, dt = ExtendedPose._make(reached), (stamp_ns - state.stamp_ns) * 1e-9
        if dt <= 0.0:
            return before
        if config.calibration.learn_noise:
            noise = before.imu_noise.process_noise(config.imu, imu.white_noise)
        else:
            noise = as_declared(config.imu)
        if not imu.excitation.is_turning:
            noise = noise._replace(accel_walk=_WALK_WITHOUT_TURNS * noise.accel_walk)
        if config.calibration.learn_noise and before.epochs.has_only_positions:
            noise = with_own_gyro_walk(noise, imu.gyro_floor, config.imu)
        used = noise
        if gap_s:
            share = min(gap_s / _LONG_GAP_S, 1.0) ** 5
            used = ProcessNoise(
                *(a + share * b for a, b in zip(noise, _IN_A_LONG_GAP, strict=True))
            )
        by_scale = None
        if state.has(GYRO_SCALE):
            state, end, by_scale = at_operating_point(
                state, end, dt, *map(max, used, imu.white_noise)
            )
        if (own := observer.navigation) is not None:
            expired = stamp_ns > observer.expires_ns
            own = None if expired else carried(own, state.navigation, end, dt, state.gravity)
            observer = Observer(own, *observer[1:])
        state = propagate(state, stamp_ns, end, used, False, by_scale)
        return Snapshot(state, observer, noise, *before[3:])

    def coast(self, before: Snapshot, stamp_ns: int, config: Config) -> Snapshot:
        """Move to a later stamp without the IMU: by another sensor's turn rate, if there is one."""
        state, dt = before.state, (stamp_ns - before.state.stamp_ns) * 1e-9
        (heard_ns, spin), timeout_ns = before.turning, config.features.timeout * 1e9
        end = ExtendedPose(*coast(state.navigation, spin, dt))
        noise = UNSEEN if heard_ns == NEVER else _ON_THE_GROUND
        state = propagate(state, stamp_ns, end, noise, coasted=True)
        if heard_ns != NEVER and stamp_ns - heard_ns > timeout_ns:
            state = state.inflated(ATTITUDE, UNSEEN.gyro * dt * np.outer(config.up, config.up))
        return before._replace(state=state, observer=before.observer._replace(navigation=None))

    def apply(
        self, snapshot: Snapshot | None, parts: Sequence[Part], imu: Moment, config: Config
    ) -> tuple[Snapshot | None, Result]:
        """Fuse the parts of one message in turn. The first pose fit goes to the observer."""
        result = None
        for model, sample in parts:
            update = partial(_updated, model, sample, imu, config)
            snapshot, own = in_its_map(update, snapshot, model, sample, imu, config)
            result = own if result is None else _joined(result, own)
        assert result is not None
        return snapshot, result


def _updated(
    model: AnyModel, sample: Any, imu: Moment, config: Config, before: Snapshot | None
) -> tuple[Snapshot | None, Result]:
    after, fusion = fuse(before, model, sample, imu, config)
    solution, context = fusion.solution, fusion.context
    result = Result(
        "kalman" if fusion.fused else "none",
        context.effects,
        context.counts,
        cost=0.0 if model.policy.shows_heading or solution is None else fusion.cost,
        verdict=solution and solution.verdict,
        open_about=fusion.location and fusion.location.open_about,
        gate_tests=_gate_tests(model, fusion),
    )
    if after is not None and model.policy.fits_pose:
        return _observed(before, after, model, fusion, result, config)
    return after, result


def _gate_tests(model: AnyModel, fusion: Fusion) -> tuple[GateTest, ...]:
    if fusion.solution is None or model.policy.is_assumption:
        return ()
    innovation, false_alarm = fusion.solution.innovation, fusion.solution.observation.false_alarm
    dof = len(innovation.residual)
    return (GateTest(model.name, fusion.fused, innovation.nis, dof, false_alarm),)


def _observed(
    before: Snapshot | None,
    after: Snapshot,
    model: AnyModel,
    fusion: Fusion,
    result: Result,
    config: Config,
) -> tuple[Snapshot, Result]:
    """Let the observer follow the frame's fit. Without one, it takes the filter's estimate."""
    state, observer, effects = after.state, after.observer, result.effects
    if observer.funnel is None and Effect.PLACING in effects:
        funnel = open_funnel(state.stamp_ns, (0.0, 0.0, 0.0, 0.0), config.ppf)
        observer = observer._replace(funnel=funnel, fitted_ns=state.stamp_ns)
    fit = None if fusion.solution is None else fit_of(fusion.solution)
    if (
        fusion.solution is None
        or fit is None
        or Effect.FLIPPED in effects
        or not (model.policy.on_map or observer.funnel)
    ):
        observer = observer._replace(navigation=None) if fusion.fused else observer
        return after._replace(observer=observer), result

    posterior, (status, _) = state.navigation, after.sources[model.name]
    if config.estimator == "ppf" and (
        status.fused % _STDDEV_REFRESH_FRAMES == 0 or observer.navigation is None
    ):
        observer = observer._replace(stddev=position_stddev_of(fusion.solution))
    prior = fusion.prior or posterior
    # A start from a given pose is the paper's case: the law converges from there, however far.
    given = before is not None and before.epochs.on_map and not before.epochs.saw_map
    leads = state.has(ZUPT_CLONE) or not (
        after.is_settled or given or observer.is_converging(state.stamp_ns, config)
    )
    fix = Fix(
        state.stamp_ns,
        fit,
        recalibration_of(fusion.solution),
        prior,
        posterior,
        fusion.fused,
        leads,
        status.period_s or 0.2,
    )
    followed: Followed | None
    if not model.policy.on_map:
        followed = noted(observer, fix, config)
    else:
        if given or observer.funnel is None or (before and not before.epochs.on_map):
            observer = opened(observer, prior if given else posterior, fix, config)
        followed = follow(observer, fix, config)
    if followed is None:
        return after._replace(observer=observer), result._replace(fit=fit)
    observer, by_law, bounds, widened = followed
    gain = "ppf" if by_law else result.gain
    after = Snapshot(state, observer, *after[2:])
    return after, result._replace(
        gain=gain, fit=fit, errors=observer.errors, bounds=bounds, bound_widened=widened
    )


def _joined(first: Result, second: Result) -> Result:
    counts = Counter(first.counts) + Counter(second.counts)
    lead = second if first.errors is None and second.gain != "none" else first
    effects = first.effects | second.effects
    return lead._replace(
        effects=effects,
        counts=counts,
        cost=first.cost,
        verdict=first.verdict,
        open_about=first.open_about,
        gate_tests=first.gate_tests + second.gate_tests,
    )
