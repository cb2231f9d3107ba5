"""Bridges over the stretches with no tag: the IMU's motion there, as the filter has found it.

The filter fuses the other sources and the tracks, and keeps pose clones along each stretch. The
steps from clone to clone, with their joint covariance, are a measurement of the adjustment.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ..core.ekf.blocks import POSE, Block
from ..core.ekf.clones import DriftingClone, pose_of, with_clone
from ..core.ekf.state import State
from ..core.fusion.context import Context
from ..core.fusion.history import ASSUMPTION_RANK, Event, History
from ..core.fusion.model import Model, Policy
from ..core.geometry import rotation as rot
from ..core.geometry.rotation import Array

_SPACING_S, _MOST_CLONES, _READ_AT_ONCE = 3.0, 20, 10
"""Clones stay for a while, so that what is learnt later, such as a scale, corrects them."""

_SHARED_IMU = 2.0
"""The IMU is in a bridge and in the adjustment too, so a bridge counts half."""

_FLOOR = np.repeat([2e-4, 3e-3], 3) ** 2


class Steps(NamedTuple):
    """From some poses to the next of each, in the first one's axes."""

    q_xyzw: Array
    moves: Array
    jacobian: Array
    """Of each step's (δθ, δp), by each pose's, which are in map axes."""


def steps_between(q_xyzw: Array, positions: Array, firsts: Array) -> Steps:
    arms = positions[firsts + 1] - positions[firsts]
    into_first = rot.matrices_of(q_xyzw[firsts]).swapaxes(1, 2)
    turns = rot.multiply(rot.conjugate(q_xyzw[firsts].T), q_xyzw[firsts + 1].T)
    jacobian, index = np.zeros((len(firsts), len(positions), 6, 6)), np.arange(len(firsts))
    for part in (slice(0, 3), slice(3, 6)):
        jacobian[index, firsts, part, part] = -into_first
        jacobian[index, firsts + 1, part, part] = into_first
    jacobian[index, firsts, 3:, :3] = into_first @ rot.skew(arms)
    moves = np.einsum("nij,nj->ni", into_first, arms)
    return Steps(np.transpose(turns), moves, jacobian.swapaxes(1, 2).reshape(6 * len(firsts), -1))


@dataclass(frozen=True, eq=False)
class Bridge:
    """The measured steps from the poses `firsts`, among those at `times`."""

    times: Array
    firsts: Array
    measured: Steps
    whitener: Array

    def rows(self, q_xyzw: Array, positions: Array) -> tuple[Array, Array]:
        """Return the whitened residual of the IMU's poses at `times`, and its Jacobian by them."""
        own = steps_between(q_xyzw, positions, self.firsts)
        turns = rot.turns_between(own.q_xyzw, self.measured.q_xyzw)
        residual = np.hstack([turns, self.measured.moves - own.moves]).ravel()
        return self.whitener @ residual, self.whitener @ own.jacobian


class _Mark(NamedTuple):
    seconds: float
    gap: int
    block: Block


class _Change(NamedTuple):
    added: Block
    removed: tuple[Block, ...]


class _Cloning(Model[_Change, None, None]):
    name, policy = "clones of a survey", Policy(is_assumption=True)

    def augment(
        self, state: State, sample: _Change, memory: None, context: Context
    ) -> tuple[State, None]:
        state = state.without(sample.removed.__contains__)
        return with_clone(state, sample.added, state.navigation.pose, {POSE: np.eye(6)}), None

    def observe(self, state: State, matched: None, context: Context) -> None:
        return None


@cache
def _clone(index: int) -> Block:
    return DriftingClone(f"pose {index} between tags", 6, is_local=True, is_anchored=True)


def clone_times(gaps: Array) -> list[tuple[float, int]]:
    """Return the seconds at which to clone the pose, each with its gap's index."""
    return [
        (seconds, index)
        for index, (start, end) in enumerate(gaps.tolist())
        for seconds in np.linspace(start, end, 2 + int((end - start) / _SPACING_S)).tolist()
    ]


class BridgeBuilder:
    def __init__(self, history: History, zero_ns: int) -> None:
        self._history, self._zero_ns, self._model = history, zero_ns, _Cloning()
        self._marks: list[_Mark] = []
        self._count = 0
        self.bridges: list[Bridge] = []

    def clone(self, seconds: float, gap: int) -> None:
        removed: tuple[Block, ...] = ()
        if len(self._marks) == _MOST_CLONES:
            self._read(self._marks[: _READ_AT_ONCE + 1])
            removed = tuple(each.block for each in self._marks[:_READ_AT_ONCE])
            del self._marks[:_READ_AT_ONCE]
        block, self._count = _clone(self._count % (2 * _MOST_CLONES)), self._count + 1
        self._marks.append(_Mark(seconds, gap, block))
        parts = [(self._model, _Change(block, removed))]
        self._history.add(Event(self._zero_ns + round(1e9 * seconds), parts, ASSUMPTION_RANK))

    def finish(self) -> list[Bridge]:
        self._read(self._marks)
        return self.bridges

    def _read(self, marks: list[_Mark]) -> None:
        """Make a bridge from the filter's clones at these marks, and their joint covariance.

        A restart of the filter takes the clones with it, and so leaves a step out.
        """
        if (latest := self._history.latest) is None:
            return
        state = latest.state
        marks = [each for each in marks if state.has(each.block)]
        firsts = np.flatnonzero(np.diff([each.gap for each in marks]) == 0)
        if not len(firsts):
            return
        blocks = tuple(each.block for each in marks)
        q_xyzw, positions = zip(
            *((e.q_xyzw, e.position) for e in (pose_of(state, b) for b in blocks)), strict=True
        )
        steps = steps_between(np.array(q_xyzw), np.array(positions), firsts)
        covariance = _SHARED_IMU * steps.jacobian @ state.covariance.of(blocks) @ steps.jacobian.T
        covariance += np.diag(np.tile(_FLOOR, len(firsts)))
        whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        self.bridges.append(Bridge(np.array([e.seconds for e in marks]), firsts, steps, whitener))
