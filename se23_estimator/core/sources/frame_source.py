"""What all sources of landmarks share: a sensor with extrinsics and a clock of its own."""

import math
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ..calibration.extrinsics import Nominal, time_offset_of
from ..calibration.sensor_view import TIME_COLUMN, SensorView, sensor_view
from ..ekf.blocks import TAGS, Block, Members
from ..ekf.covariance import Jacobian
from ..ekf.measurement import Measurement
from ..ekf.state import State
from ..geometry import rotation as rot
from ..geometry.rotation import Array
from ..landmarks.consensus import Consensus
from ..landmarks.frame import Frame
from ..landmarks.sightings import Rows, Sightings, block_diagonal
from .context import Context
from .source import Sight, Source

Memory = TypeVar("Memory")


class Stamped(Protocol):
    """A frame or a pose."""

    @property
    def stamp_ns(self) -> int: ...

    @property
    def nominal(self) -> Nominal: ...


class InView(NamedTuple):
    """A frame, with the sightings to use and, where those are in the state, their slots."""

    frame: Frame
    seen: Sightings | None = None
    slots: Array | None = None
    consensus: Consensus | None = None


class FrameSource(Source[Frame, InView, Memory]):
    kind: str
    block: Block

    def __init__(self, sensor: str) -> None:
        self.sensor, self.name = sensor, source_name(self.kind, sensor)

    def delay(self, state: State) -> float:
        return time_offset_of(state, self.sensor)

    @staticmethod
    def view(state: State, frame: Stamped, context: Context) -> SensorView:
        imu = context.imu
        smoothing_s = imu.statistics.excitation.smoothing_s
        return sensor_view(
            state, frame.nominal, frame.stamp_ns, imu.reading, smoothing_s, imu.readings
        )

    @staticmethod
    def measured(
        residual: Array,
        by_pose: Array,
        others: Jacobian,
        noise: Array | None,
        view: SensorView,
        context: Context,
    ) -> Measurement:
        """Add the calibration's columns to the pose's, and the stamps' jitter to the noise."""
        jacobian, jitter = by_pose.dot(view.equivalent), context.status.learnt.jitter.variance
        shared = None
        if jitter or view.blur:
            by_time = jacobian[:, TIME_COLUMN, None]
            shared = np.concatenate(
                [math.sqrt(jitter) * by_time, view.blur * by_pose[:, :3]], axis=1
            )
        return Measurement(residual, {view.parts: jacobian, **others}, noise, shared)

    def by_landmarks(self, state: State, rows: Rows, slots: Array | None) -> Jacobian:
        """A tag turns about its fixed origin, and not about its centre as it is now estimated."""
        if slots is None:
            return {}
        by_own = rows.by_landmark
        if self.block == TAGS:
            moved = state.value(TAGS).reshape(-1, 6)[slots, :3]
            by_turn = by_own[..., 3:] - by_own[..., :3] @ rot.skew(moved)
            by_own = np.concatenate([by_own[..., :3], by_turn], axis=2)
        return {Members(self.block, slots): block_diagonal(by_own)}


def source_name(kind: str, sensor: str) -> str:
    return f"{kind} of {sensor}" if sensor else kind


def sight_of(rows: Rows, seen: Sightings, view: SensorView) -> Sight:
    """The centroid weighs each landmark by how well it is measured."""
    weights, centres = np.einsum("ijk,ijk->i", *[rows.by_landmark[..., :3]] * 2), seen.centres
    centroid = (weights.dot(centres) / weights.sum()).tolist()
    reach = math.sqrt((centres * centres).sum(axis=1).min()) + 1e-3
    mount = view.mount
    return Sight(rot.add(mount.position, rot.rotate(mount.q_xyzw, centroid)), reach, view, seen.ids)
