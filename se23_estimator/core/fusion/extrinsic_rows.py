"""Chaining a sensor's extrinsics and time offset into rows that depend on its pose."""

import math
from typing import Protocol

import numpy as np

from ..calibration.extrinsics import Nominal
from ..calibration.sensor_view import TIME_COLUMN, SensorView, sensor_view
from ..ekf.covariance import Jacobian
from ..ekf.measurement import Measurement
from ..ekf.state import State
from ..geometry import rotation as rot
from ..geometry.rotation import Array
from .context import Context
from .frame_fit import lever_jacobian


class Stamped(Protocol):
    """A sample of a sensor that has extrinsics and a clock."""

    @property
    def stamp_ns(self) -> int: ...

    @property
    def nominal(self) -> Nominal: ...


def view_of(state: State, sample: Stamped, context: Context) -> SensorView:
    imu = context.imu
    smoothing_s = imu.statistics.excitation.smoothing_s
    return sensor_view(
        state, sample.nominal, sample.stamp_ns, imu.reading, smoothing_s, imu.readings
    )


def sensor_by_imu(state: State, view: SensorView) -> Array:
    """Return the Jacobian of the sensor's (δθ, δp) by the IMU's."""
    return lever_jacobian(rot.rotate(state.navigation.q_xyzw, view.mount.position))


def chained(
    residual: Array,
    by_pose: Array,
    others: Jacobian,
    noise: Array | None,
    view: SensorView,
    context: Context,
) -> Measurement:
    """Add the calibration's columns to those of the IMU's pose, and the stamps' jitter as noise."""
    jacobian, jitter = by_pose.dot(view.equivalent), context.status.learnt.jitter.variance
    shared = None
    if jitter or view.blur:
        by_time = jacobian[:, TIME_COLUMN, None]
        shared = np.concatenate([math.sqrt(jitter) * by_time, view.blur * by_pose[:, :3]], axis=1)
    return Measurement(residual, {view.parts: jacobian, **others}, noise, shared)
