"""Gross mistakes in a set-up, each with the cause that should be named, and their cures."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import yaml

from se23_estimator import Estimator, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.geometry.rotation import Array
from se23_estimator.core.types import Diagnosis
from se23_estimator.evaluation.replay import feed

from .tag_scene import SENSOR, TagScene

Mistake = Callable[[TagScene], TagScene]

_OPTICAL = Pose((-0.5, 0.5, -0.5, 0.5))


def _imu(gyro: Any = 1.0, accel: Any = 1.0) -> Mistake:
    def spoil(scene: TagScene) -> TagScene:
        flight = scene.flight
        readings = np.dot(flight.gyro, gyro), np.dot(flight.accel, accel)
        return replace(scene, flight=replace(flight, gyro=readings[0], accel=readings[1]))

    return spoil


def _imu_turned(*degrees: float) -> Mistake:
    turn = rot.to_matrix(rot.exp(np.radians(degrees).tolist()))
    return _imu(turn, turn)


def _without_gravity(scene: TagScene) -> TagScene:
    flight = scene.flight
    assert flight.truth is not None
    rows = np.minimum(flight.truth.stamps_ns.searchsorted(flight.stamps_ns), len(flight.truth) - 1)
    accel = flight.accel - 9.81 * rot.matrices_of(flight.truth.q_xyzw[rows])[:, 2]
    return replace(scene, flight=replace(flight, accel=accel))


def _corners(bend: Callable[[Array, TagScene], Array]) -> Mistake:
    return lambda scene: replace(
        scene, seen=[(at, replace(e, corners=bend(e.corners, scene))) for at, e in scene.seen]
    )


def _at_resolution(factor: float) -> Mistake:
    """The pictures are so many times as large as `camera_info` says."""

    def scaled(corners: Array, scene: TagScene) -> Array:
        middle = 0.5 * np.array([scene.camera.width, scene.camera.height]) / scene.camera.focal
        return factor * (corners + middle) - middle

    return _corners(scaled)


def _tags(size: float = 1.0, q_xyzw: rot.Quat = rot.NO_ROTATION) -> Mistake:
    return lambda scene: replace(
        scene,
        tags={
            key: replace(tag, size=size * tag.size, map_T_tag=tag.map_T_tag @ Pose(q_xyzw))
            for key, tag in scene.tags.items()
        },
    )


MISTAKES: dict[str, tuple[str, Mistake]] = {
    "IMU yawed by 90°": ("imu_axes", _imu_turned(0.0, 0.0, 90.0)),
    "IMU yawed by 45°": ("imu_axes", _imu_turned(0.0, 0.0, -45.0)),
    "IMU tipped by 90°": ("imu_axes", _imu_turned(90.0, 0.0, 0.0)),
    "gyro's z inverted": ("imu_axes", _imu(gyro=np.diag([1.0, 1.0, -1.0]))),
    "accelerometer inverted": ("imu_axes", _imu(accel=-1.0)),
    "gyro halved": ("gyro_units", _imu(gyro=0.5)),
    "gyro in °/s": ("gyro_units", _imu(gyro=np.degrees(1.0))),
    "accelerometer halved": ("accel_units", _imu(accel=0.5)),
    "no gravity": ("gravity_removed", _without_gravity),
    "camera_link": ("optical_frame", lambda s: replace(s, mount=s.mount @ _OPTICAL.inverse())),
    "half the resolution": ("lens", _at_resolution(0.5)),
    "twice the resolution": ("lens", _at_resolution(2.0)),
    "focal length 20% off": ("lens", _corners(lambda corners, _: 1.2 * corners)),
    "raw pictures": (
        "unrectified",
        _corners(lambda c, _: c / (1.0 + 0.28 * (c**2).sum(axis=2, keepdims=True))),
    ),
    "tags with z into the wall": ("tag_axes", _tags(q_xyzw=(1.0, 0.0, 0.0, 0.0))),
    "tags 25% too large": ("tag_size", _tags(size=1.25)),
}


def diagnoses_of(scene: TagScene) -> list[tuple[float, Diagnosis]]:
    """Return each cause as it stood last, with the second at which it was first named."""
    estimator = Estimator(base_T_imu=scene.flight.base_T_imu)
    events, said = scene.events(), dict[str, tuple[float, Diagnosis]]()
    for start in range(0, len(events), 50):
        feed(estimator, events[start : start + 50])
        if (found := estimator.health.diagnosis) is not None:
            said[found.cause] = (
                said.get(found.cause, (1e-9 * estimator.health.elapsed_ns,))[0],
                found,
            )
    return list(said.values())


def cured(scene: TagScene, message: str) -> tuple[TagScene, dict[str, Any]] | None:
    """Do what a diagnosis says. Return the scene and parameters, or None if it is no setting."""
    if found := re.search(r"static_transform_publisher (.*?) --frame-id \S+ \S+ (\w+)", message):
        x, y, z, *q_xyzw = map(float, found[1].split()[1::2])
        pose = Pose(rot.normalised(q_xyzw), (x, y, z))
        if found[2] == SENSOR:
            return replace(scene, mount=pose), {}
        return replace(scene, flight=replace(scene.flight, base_T_imu=pose)), {}
    if found := re.search(r"tag_axes_xyzw: (.*)", message):
        return _tags(q_xyzw=rot.normalised(yaml.safe_load(found[1])))(scene), {}
    if found := re.search(r"multiply each size by ([\d.]+)", message):
        return _tags(size=float(found[1]))(scene), {}
    settings = {}
    for name, text in re.findall(r"(\w+\.\w+) to (\[.*?\]|\{.*\}|[-\d.e]+)", message):
        value = yaml.safe_load(text)
        parts = value.items() if isinstance(value, dict) else [("", value)]
        settings.update({f"{name}.{key}".rstrip("."): each for key, each in parts})
    return (scene, settings) if settings else None
