"""How an IMU lies on a wheeled base, for a bag whose TF does not say."""

from itertools import islice

import numpy as np

from ..core.config import Config
from ..core.geometry import rotation as rot
from ..core.geometry.pose import IDENTITY, Pose
from ..core.geometry.rotation import Array
from ..core.health import Health
from ..core.types import ImuSample
from ..messages import cdr
from ..messages.common import frame_of
from .bag_reader import IMU, ODOMETRY, Bag
from .bag_rig import BagTransforms

_MOST, _WINDOW_S, _LEAST_CORRELATION = 200_000, 1.0, 0.3


def place_on_wheels(
    bag: Bag, transforms: BagTransforms, imu: str, wheels: str, config: Config, health: Health
) -> None:
    """Where TF is silent, take the wheels' frame for the base, and find how the IMU lies on it."""
    base, imu_frame = config.base_frame, frame_of(bag.first(imu))
    wheel_frame = bag.first(wheels).child_frame_id.lstrip("/") or base
    if transforms.is_empty and wheel_frame != base:
        transforms.link(base, wheel_frame, IDENTITY)
    base_T_wheels = transforms.early(base, wheel_frame)
    if not imu_frame or base_T_wheels is None or transforms.early(base, imu_frame) is not None:
        return
    samples = (
        bag.parse(cdr.read_imu, bag.as_cdr(d, IMU))[0] for *_, d in islice(bag.read([imu]), _MOST)
    )
    twists = (
        bag.parse(cdr.read_wheels, bag.as_cdr(d, ODOMETRY))[0]
        for *_, d in islice(bag.read([wheels]), _MOST)
    )
    forces = np.array([(s.stamp_ns * 1e-9, *s.accel) for s in samples if isinstance(s, ImuSample)])
    speeds = np.array([(t.stamp_ns * 1e-9, *t.linear[:2], t.angular[2]) for t in twists])
    q_xyzw = attitude_on_wheels(forces, speeds) if len(forces) else None
    if q_xyzw is not None:
        pose = base_T_wheels @ Pose(q_xyzw)
        transforms.link(base, imu_frame, pose)
        health.warn(
            "imu_mount_guessed",
            f"TF does not place {imu_frame!r} on {base!r}, so its attitude was taken from gravity"
            f" and the wheels, as ({', '.join(f'{each:.3f}' for each in pose.q_xyzw)}); record"
            " /tf_static, which also gives the lever between them",
        )


def attitude_on_wheels(forces: Array, speeds: Array) -> rot.Quat | None:
    """Return the IMU's attitude in the wheels' frame, if the drive shows it.

    Rows are a time and the specific force; and a time, two speeds and the rate of turn. Gravity
    gives the vertical, and the wheels' acceleration, in turns too, the heading.
    """
    forces, speeds = (each[np.isfinite(each).all(axis=1)] for each in (forces, speeds))
    if min(len(forces), len(speeds)) < 20:
        return None
    forces, speeds = forces[forces[:, 0].argsort()], speeds[speeds[:, 0].argsort()]
    level = rot.aligning(forces[:, 1:].mean(axis=0).tolist(), (0.0, 0.0, 1.0))
    times, (x, y, _) = forces[:, 0], rot.rotate(level, forces[:, 1:].T)
    forward, sideways, rate = (np.interp(times, speeds[:, 0], c) for c in speeds.T[1:])
    velocity, steps = forward + 1j * sideways, np.minimum(np.diff(times, prepend=times[0]), 0.25)
    stride = max(round(_WINDOW_S / (np.median(steps) + 1e-6)), 1)
    felt = np.diff(np.cumsum((x + 1j * y) * steps)[::stride], 2)
    driven = np.diff((velocity + np.cumsum(1j * rate * velocity * steps))[::stride], 2)
    product = np.vdot(felt, driven)
    if not abs(product) > _LEAST_CORRELATION * np.linalg.norm(felt) * np.linalg.norm(driven) > 0.0:
        return None
    return rot.multiply(rot.exp((0.0, 0.0, float(np.angle(product)))), level)
