"""What tags and mapped points share: a start from one frame, and what a rejection means."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ...core.calibration.extrinsics import with_map_tilt, with_sensor
from ...core.ekf.blocks import POSITION
from ...core.ekf.state import State
from ...core.fusion.context import Context, Effect
from ...core.fusion.extrinsic_rows import view_of
from ...core.fusion.model import (
    LINEAR,
    PATIENCE_S,
    Inflate,
    Knocked,
    Location,
    Policy,
    Remedy,
    Verdict,
)
from ...core.fusion.snapshot import ProtectionLevelTerms
from ...core.fusion.starting import relocated
from ...core.geometry import rotation as rot
from ...core.geometry.pose import Pose
from ...core.geometry.pose_fit import PoseFit
from ...core.ppf.funnel import FitError, attitude_angle, bounds_for, fit_error, share_used
from ...core.types import NEVER
from .blocks import TAGS
from .consensus import Consensus
from .faults import fault_of_priors
from .frame import Frame
from .frame_model import FrameModel, InView
from .locating import Vertical, poses_of
from .mirror import DECISIVE
from .misplaced import proven, with_gated_restarted, with_worst_prior_dropped
from .sightings import ids_of
from .store import slots_of, with_counts, without_landmarks
from .tags.lone_tag import TAG_YAW, without_tag_yaw

_REVIEW_NS = 250_000_000

_LOST_BOUNDS = 5.0
"""A filter whose position's deviation is so many times the funnel's bound knows that it is lost."""

_FASTEST_DRIFT = 5.0
"""m/s and rad/s. How fast a lost filter's error may change between frames that agree."""


class Dispute(NamedTuple):
    """A run of rejected frames: how many agree with each other, and the first one's error."""

    frames: int = 0
    stamp_ns: int = NEVER
    error: FitError | None = None
    speed: float | None = None
    """How fast the position's error has changed since."""


class MapMemory(NamedTuple):
    dispute: Dispute = Dispute()
    witnesses: frozenset[int] = frozenset()
    """Landmarks that have contradicted the estimate, since one with a prior last bore it out."""
    evidence: float = 0.0
    """Twice the log-odds against the state's rival pose."""
    reviewed_ns: int = NEVER
    own: Any = None
    fault: tuple[float, float] = (0.0, 0.0)
    apart: tuple[float, float] = (0.0, 0.0)
    """This and `fault` are the position's and the attitude's, as in `ProtectionLevelTerms`."""

    def borne_out(self) -> "MapMemory":
        return self._replace(witnesses=frozenset(), apart=(0.0, 0.0))


class MappedModel(FrameModel[MapMemory]):
    policy = Policy(
        frozenset({"position", "height", "heading"}),
        calibrates=True,
        fits_pose=True,
        on_map=True,
        least_noise=1.0 / 9.0,
    )
    """Residuals do not show an error that all points share, so they cannot vouch for much less."""
    blank = MapMemory()
    witnesses_needed: int
    """So many different landmarks overrule an estimate that rests on as many."""

    @abstractmethod
    def consensus(self, frame: Frame, memory: MapMemory, context: Context) -> Consensus | None: ...

    def with_blocks(self, state: State, frame: Frame, context: Context) -> State:
        if state.has(TAG_YAW) and not (
            frame.has_tags and frame.sightings.ids.tolist() == [state.nominal[TAG_YAW].key]
        ):
            state = without_tag_yaw(state)
        return with_map_tilt(with_sensor(state, frame.nominal, context.config), context.config)

    def locate(self, sample: Frame, memory: MapMemory, context: Context) -> Location | None:
        fits = self._poses(sample, sample.nominal.imu_T_sensor, memory, context)
        return _location(fits) if fits else None

    def dispute(
        self, state: State, matched: InView, memory: MapMemory, verdict: Verdict, context: Context
    ) -> tuple[State, MapMemory, Remedy]:
        """Relocalise or inflate once enough rejected frames agree, each with enough landmarks."""
        frame, config = matched.frame, context.config
        fits = self._poses(frame, view_of(state, frame, context).mount, memory, context)
        if Effect.INCONSISTENT in context.effects:
            return state, memory, None
        fits.sort(key=lambda fit: rot.angle_between(fit.q_xyzw, state.navigation.q_xyzw) > 0.3)
        error = fit_error(state.navigation, fits[0]) if fits else None
        bound = config.ppf.position_final * config.ppf.position_delta
        final = config.ppf.attitude_final * config.ppf.attitude_delta, bound, bound, bound
        far = error is not None and share_used(error.errors, bounds_for(fits[0], final)) > 1.0
        if not (far or verdict.blames_pose):
            return state, memory, None
        context.mark(Effect.FAR, far)

        dispute = _continued(memory.dispute, state.stamp_ns, error, final)
        witnesses = memory.witnesses | self._contradicting(state, matched, verdict)
        memory = memory._replace(dispute=dispute, witnesses=witnesses)
        if error is not None and dispute.frames > 1:
            memory = memory._replace(apart=_apart(state, fits))
        if not self._overrules(state, memory, len(fits) > 0, context):
            is_knocked = (
                context.other_sees_map and dispute.frames >= config.features.relocalise_frames
            )
            return state, memory, Knocked() if is_knocked else None
        state = without_tag_yaw(state)
        if self.block in state.nominal:
            slots = slots_of(state, self.block, np.array(list(witnesses)))
            slots = slots[slots >= 0]
            state = without_landmarks(
                state, self.block, slots[state.nominal[self.block].dropped[slots]]
            )
        is_linear = (
            error is None
            or error.angle + math.hypot(*error.shift) / math.hypot(*error.arm, 1.0) < LINEAR
        )
        remedy = Inflate(dispute.speed, far) if is_linear or not far else _location(fits)
        return state, memory.borne_out()._replace(dispute=Dispute()), remedy

    def _contradicting(self, state: State, matched: InView, verdict: Verdict) -> frozenset[int]:
        frame, seen, slots, _ = matched
        if seen is None:
            assert frame.mapped is not None
            return frozenset(ids_of(frame.mapped)[:8].tolist())
        blamed = ~verdict.inliers | verdict.inliers.all()
        if slots is not None:
            blamed |= state.nominal[self.block].dropped[slots]
        return frozenset(seen.ids[blamed][:8].tolist())

    def _overrules(self, state: State, memory: MapMemory, has_fit: bool, context: Context) -> bool:
        assert context.snapshot is not None
        epochs, status = context.snapshot.epochs, context.status
        if not epochs.saw_map:
            return has_fit
        if context.other_sees_map:
            return False
        since_ns, agreeing = status.disputing_ns, memory.dispute.frames
        lasting = since_ns != NEVER and state.stamp_ns - since_ns > PATIENCE_S * 1e9
        confirmed = lasting or agreeing >= context.config.features.relocalise_frames
        if len(memory.witnesses) >= self.witnesses_needed:
            return confirmed or (has_fit and _is_lost(state, context))
        # A misread id lasts for some frames, and a tag's is a whole pose.
        waited = lasting if self.block == TAGS and not context.was_carried else confirmed
        return waited and self._is_credible(state, memory, context)

    def _is_credible(self, state: State, memory: MapMemory, context: Context) -> bool:
        """Tell whether too few landmarks may yet be right against the filter.

        They never are against the IMU and odometry together.
        """
        if context.was_carried:
            return True
        if context.is_corroborated:
            return False
        if self.block not in state.nominal or _is_lost(state, context):
            return True
        table = state.nominal[self.block]
        known = proven(state, self.block)[np.isin(table.ids, list(memory.witnesses))].any()
        return bool(known or ((table.uses > 0) & ~table.dropped).sum() <= len(memory.witnesses))

    def protection_terms(self, memory: MapMemory, context: Context) -> ProtectionLevelTerms:
        apart = memory.apart if memory.witnesses else (0.0, 0.0)
        return ProtectionLevelTerms(context.imu.stamp_ns, *memory.fault, *apart)

    def conclude(
        self,
        state: State,
        matched: InView,
        memory: MapMemory,
        verdict: Verdict | None,
        context: Context,
    ) -> tuple[State, MapMemory]:
        if verdict is None:
            return state, memory
        frame, seen, slots, _ = matched
        if verdict.accepted and memory.dispute.frames:
            memory = memory._replace(dispute=Dispute())
        if seen is not None and verdict.accepted:
            per_landmark = seen.points[0].size // 3
            context.count("inliers", per_landmark * int(verdict.inliers.sum()))
            context.count("wrong_match", per_landmark * int((~verdict.inliers).sum()))
        if seen is not None and slots is not None:
            state, memory = self._with_map_reviewed(state, matched, memory, verdict, context)
        elif verdict.accepted and memory.witnesses:
            memory = memory.borne_out()
        if state.rival is not None:
            state, memory = self._with_rival_weighed(state, frame, memory, context)
        return state, memory

    def _with_map_reviewed(
        self, state: State, matched: InView, memory: MapMemory, verdict: Verdict, context: Context
    ) -> tuple[State, MapMemory]:
        frame, seen, slots, _ = matched
        assert seen is not None
        assert slots is not None
        block, gated = self.block, ~verdict.inliers
        if not verdict.accepted:
            few = memory.dispute.frames > 0 and len(memory.witnesses) < self.witnesses_needed
            gated &= few and not self._is_credible(state, memory, context)
        used = slots[verdict.inliers & verdict.accepted]
        state = with_counts(state, block, used, slots[gated])
        if gated.any():
            pose = state.navigation.pose @ view_of(state, frame, context).mount
            state = with_gated_restarted(state, block, seen.select(gated), slots[gated], pose)
        if memory.witnesses and not state.nominal[block].dropped[used].all():
            memory = memory.borne_out()
        if state.stamp_ns - memory.reviewed_ns < _REVIEW_NS:
            return state, memory
        memory = memory._replace(reviewed_ns=state.stamp_ns, fault=fault_of_priors(state, block))
        return state if state.is_ambiguous else with_worst_prior_dropped(state, block), memory

    def _with_rival_weighed(
        self, state: State, frame: Frame, memory: MapMemory, context: Context
    ) -> tuple[State, MapMemory]:
        """Test a flat target's two poses sequentially, by their fits and by gravity."""
        assert state.rival is not None
        mount, q_xyzw = view_of(state, frame, context).mount, state.navigation.q_xyzw
        fits = self._poses(frame, mount, memory, context)
        fits.sort(key=lambda fit: rot.angle_between(fit.q_xyzw, q_xyzw))
        if len(fits) == 2:
            vertical = Vertical(context.imu.mean()[3:], context.config.up)
            evidence = memory.evidence + vertical.cost_of(fits[1]) - vertical.cost_of(fits[0])
        elif fits:
            turn = rot.turn_between(q_xyzw, fits[0].q_xyzw)
            evidence = math.copysign(DECISIVE, math.dist(turn, state.rival[:3]) - math.hypot(*turn))
        else:
            return state, memory
        if abs(evidence) < DECISIVE:
            return state._replace(rival=_location(fits).rival), memory._replace(evidence=evidence)
        if evidence < 0.0:
            state = relocated(state, _location(fits[-1:]), context.config)
            context.mark(Effect.FLIPPED)
        return state._replace(rival=None), memory._replace(evidence=0.0)

    def _poses(
        self, frame: Frame, mount: Pose, memory: MapMemory, context: Context
    ) -> list[PoseFit]:
        """Return the IMU's poses that the frame allows by itself."""
        found = self.consensus(frame, memory, context)
        force = rot.rotate(rot.conjugate(mount.q_xyzw), context.imu.mean()[3:])
        fits = poses_of(frame, found, context.noise, Vertical(force, context.config.up))
        context.mark(Effect.INCONSISTENT, found is None and not fits)
        return [fit.carried(mount) for fit in fits]


def _is_lost(state: State, context: Context) -> bool:
    bound = context.config.ppf.position_final * context.config.ppf.position_delta
    return bool(state.covariance.variances(POSITION).sum() > (_LOST_BOUNDS * bound) ** 2)


def _apart(state: State, fits: list[PoseFit]) -> tuple[float, float]:
    """Return how far off the estimate may be if the frame is right."""
    (q_xyzw, position, _), variances = state.navigation, fits[0].pose_covariance().diagonal()
    turn, move = (3.0 * np.sqrt(variances.reshape(2, 3).sum(axis=1))).tolist()
    return (
        move + max(math.dist(position, fit.pose.position) for fit in fits),
        turn + max(rot.angle_between(q_xyzw, fit.q_xyzw) for fit in fits),
    )


def _location(fits: list[PoseFit]) -> Location:
    pose, rival = fits[0].pose, None
    if len(fits) > 1:
        turn = rot.turn_between(pose.q_xyzw, fits[1].q_xyzw)
        rival = np.array(turn + rot.subtract(fits[1].pose.position, pose.position))
    return Location(Pose(rot.canonical(pose.q_xyzw), pose.position), rival=rival)


def _continued(last: Dispute, stamp_ns: int, error: FitError | None, bounds: rot.Floats) -> Dispute:
    """Return the run of rejected frames that agree, with this one.

    Frames agree if they put the estimate off in about the same way as the first of them.
    """
    if last.error is None or error is None:
        return Dispute(last.frames + 1, stamp_ns, error)
    seconds = max((stamp_ns - last.stamp_ns) * 1e-9, 1e-3)
    turned = rot.angle_between(rot.exp(last.error.turn), rot.exp(error.turn))
    drift = math.dist(last.error.move, error.move)
    if (
        turned > attitude_angle(bounds[0]) + _FASTEST_DRIFT * seconds
        or drift > bounds[1] + _FASTEST_DRIFT * seconds
    ):
        return Dispute(1, stamp_ns, error)
    return last._replace(frames=last.frames + 1, speed=drift / seconds)
