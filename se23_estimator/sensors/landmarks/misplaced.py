"""Landmarks that are not where the map says. They lose their prior, and are estimated anew."""

import numpy as np

from ...core.ekf.blocks import Block, Members
from ...core.ekf.gate import chi2
from ...core.ekf.state import State
from ...core.geometry import rotation as rot
from ...core.geometry.pose import Pose
from ...core.geometry.rotation import Array
from ...core.geometry.square import poses_of_squares
from .sightings import Sightings
from .store import displacements_of, estimates_of

PROVEN = 20
"""A landmark that was used so often, with its prior, is taken to be where the map says."""

_REJECTIONS_IN_A_ROW = 5
_VAGUE = np.repeat([0.5, 0.15], 3)
"""Metres and radians: how well a landmark with no prior is known before it is measured."""

_FINEST = np.repeat([0.004, np.radians(0.5)], 3)
"""Even one that is declared exact is not blamed for less than a few times this."""

MISPLACED = chi2(3, 3e-4)
_SAME_ROTATION_RAD = 0.7
"""Radians. One picture of a small tag does not tell its rotation better."""


def proven(state: State, block: Block) -> Array:
    table = state.nominal[block]
    return (table.uses >= PROVEN) & ~table.dropped


def misplaced(state: State, block: Block) -> Array:
    """Tell which of the block's landmarks are known to be off their mapped poses."""
    table = state.nominal[block]
    found = table.dropped & (table.uses > 2)
    if found.any():
        found[found.copy()] = _distances(state, block, found.nonzero()[0]) > MISPLACED
    return found


def with_gated_restarted(
    state: State, block: Block, seen: Sightings, slots: Array, map_T_sensor: Pose
) -> State:
    """Start the landmarks that keep being gated anew, where they are seen."""
    needed = np.where(proven(state, block)[slots], PROVEN, _REJECTIONS_IN_A_ROW)
    for index in np.flatnonzero(state.nominal[block].strikes[slots] >= needed):
        slot = slots[index : index + 1]
        origin = estimates_of(state, block, slot)[0]
        origin[:3] = map_T_sensor.apply(seen.centres[index])
        if seen.are_tags:
            found = poses_of_squares(seen.points[index : index + 1])[0][0, 3:]
            q_xyzw = rot.multiply(map_T_sensor.q_xyzw, found)
            if rot.angle_between(origin[3:], q_xyzw) > _SAME_ROTATION_RAD:
                origin[3:] = q_xyzw
        state = _without_prior(state, block, slot, origin)
    return state


def with_worst_prior_dropped(state: State, block: Block) -> State:
    """Test the estimates against the map, for errors too small for the gate to notice."""
    table = state.nominal[block]
    suspects = (table.uses >= _REJECTIONS_IN_A_ROW) & ~table.dropped & table.stddevs.all(axis=1)
    slots = np.flatnonzero(suspects & (table.stddevs < _VAGUE[: block.width]).all(axis=1))
    if not len(slots) or (distances := _distances(state, block, slots)).max() < MISPLACED:
        return state
    worst = slots[[distances.argmax()]]
    return _without_prior(state, block, worst, estimates_of(state, block, worst)[0])


def _without_prior(state: State, block: Block, slot: Array, origin: Array) -> State:
    """Return the state with a misplaced landmark at a new origin, and a wide prior.

    Those that lost their priors earlier start anew too, since this one may have misled them.
    """
    slots = np.append(np.setdiff1d(state.nominal[block].dropped.nonzero()[0], slot), slot)
    origins = np.vstack([estimates_of(state, block, slots[:-1]), origin])
    table = state.nominal[block].changed(slots, origins=origins, uses=0, strikes=0, dropped=True)
    members, variances = Members(block, slots), np.tile(_VAGUE[: block.width] ** 2, len(slots))
    state = state.with_nominal(block, table).with_value(members, 0.0)
    return state.forgotten(members, np.diag(variances))


def _distances(state: State, block: Block, slots: Array) -> Array:
    """Return the larger chi-square, of position or of rotation, between map and estimate.

    A prior that still counts has pulled the estimate toward it, which narrows the spread.
    Consider states may leave an estimate less certain than its prior, which widens it again.
    """
    table, width = state.nominal[block], block.width
    errors = displacements_of(estimates_of(state, block, slots), table.mapped[slots])
    stddevs = np.maximum(table.stddevs[slots], _FINEST[:width])
    own = state.covariance.of_each(Members(block, slots)) / (stddevs[:, None] * stddevs[..., None])
    halves = [slice(first, first + 3) for first in range(0, width, 3)]
    shares, axes = np.linalg.eigh(np.array([own[:, half, half] for half in halves]))
    variance_ratios = np.where(
        table.dropped[slots, None], 1.0 + shares, 0.05 + np.abs(1.0 - shares)
    )
    along = np.einsum("nhi,hnij->hnj", (errors / stddevs).reshape(len(slots), -1, 3), axes)
    return (along * along / variance_ratios).sum(axis=2).max(axis=0)
