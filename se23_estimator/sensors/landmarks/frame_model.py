"""What all models of landmarks share: a sensor with extrinsics and a clock of its own."""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from ...core.calibration.sensor_view import SensorView
from ...core.ekf.blocks import Block, Members
from ...core.ekf.covariance import Jacobian
from ...core.ekf.state import State
from ...core.fusion.model import Model, Sight
from ...core.geometry import rotation as rot
from ...core.geometry.rotation import Array
from .blocks import TAGS
from .consensus import Consensus
from .frame import Frame
from .sightings import Rows, Sightings, block_diagonal

Memory = TypeVar("Memory")


class InView(NamedTuple):
    """A frame, with the sightings to use and, where those are in the state, their slots."""

    frame: Frame
    seen: Sightings | None = None
    slots: Array | None = None
    consensus: Consensus | None = None


class FrameModel(Model[Frame, InView, Memory]):
    kind: str
    block: Block

    def __init__(self, sensor: str) -> None:
        self.sensor, self.name = sensor, model_name(self.kind, sensor)

    def by_landmarks(self, state: State, rows: Rows, slots: Array | None) -> Jacobian:
        """Return the rows' Jacobian by the landmarks that are in the state.

        A tag turns about its fixed origin, and not about its centre as it is now estimated.
        """
        if slots is None:
            return {}
        by_own = rows.by_landmark
        if self.block == TAGS:
            moved = state.value(TAGS).reshape(-1, 6)[slots, :3]
            by_turn = by_own[..., 3:] - by_own[..., :3] @ rot.skew(moved)
            by_own = np.concatenate([by_own[..., :3], by_turn], axis=2)
        return {Members(self.block, slots): block_diagonal(by_own)}


def model_name(kind: str, sensor: str) -> str:
    return f"{kind} of {sensor}" if sensor else kind


def sight_of(rows: Rows, seen: Sightings, view: SensorView) -> Sight:
    """Return the landmarks' centroid in the IMU's frame, and the distance to the nearest.

    The centroid weighs each landmark by how well it is measured.
    """
    weights, centres = np.einsum("ijk,ijk->i", *[rows.by_landmark[..., :3]] * 2), seen.centres
    centroid = (weights.dot(centres) / weights.sum()).tolist()
    reach = math.sqrt((centres * centres).sum(axis=1).min()) + 1e-3
    return Sight(rot.add(view.mount.position, rot.rotate(view.mount.q_xyzw, centroid)), reach)
