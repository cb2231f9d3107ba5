"""What RViz shows: a path, the measured points and markers. Nothing is built while nobody listens.

All of it is in the map frame, so that none of it can arrive before the transform that it needs.
"""

import math
import time
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from geometry_msgs.msg import Point
from nav_msgs.msg import Path
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from ..core.geometry.pose import Pose
from ..core.geometry.rotation import from_matrix
from ..core.ppf.funnel import attitude_angle
from ..core.types import Estimate, FeatureFrame
from ..estimator import Estimator
from ..maps.tags import Tag
from ..messages import cdr
from ..messages.common import set_stamp
from ..messages.odometry import fill_pose
from .cloud_message import cloud_message

DISPLAY_PERIOD_S = 0.04

_PATH_STEP_NS = 100_000_000
_PATH_POSES_A_SECOND = 30_000
_MOST_LANDMARKS, _FEW_LANDMARKS = 1000, 100

# Each colour has one meaning. config/se23.rviz has the others, and the README the legend.
_VEHICLE, _FUNNEL = (1.0, 0.9, 0.1, 1.0), (0.2, 0.95, 0.95)
_BALL = (*_VEHICLE[:3], 0.35)
"""Translucent, because a good estimate's bound lies inside the ball."""
_MAPPED, _PLACED = (0.2, 0.8, 0.3, 1.0), (1.0, 0.5, 0.1, 1.0)
_ANCHOR, _FIX = (0.65, 0.4, 0.2, 1.0), (0.7, 0.7, 0.7, 1.0)
_IDS = (0.6, 1.0, 0.6, 1.0)
_UNSURE = (0.75, 0.45, 1.0, 0.18)
_TRUSTED, _UNTRUSTED = (0.7, 1.0, 0.7, 1.0), (1.0, 0.15, 0.15, 1.0)
_SIGMAS_DRAWN = 30.0
"""A good estimate's own few millimetres would be hidden inside the vehicle."""

_CORNERS = [(x, y, z) for x in (-1, 1) for y in (-1, 1) for z in (-1, 1)]
_EDGES = [c for a in _CORNERS for b in _CORNERS if a < b and math.dist(a, b) == 2 for c in (a, b)]
_ANGLES = np.linspace(0.0, 2.0 * np.pi, 17).repeat(2)[1:-1]
_RINGS = np.vstack(
    [np.roll([np.cos(_ANGLES), np.sin(_ANGLES), 0.0 * _ANGLES], k, axis=0).T for k in range(3)]
)


class PathDisplay:
    """Ten poses a second, and the very latest as the tip."""

    def __init__(self, node: Node, topic: str, length: int) -> None:
        self._publisher = node.create_publisher(Path, topic, 1)
        self._poses: deque[bytes] = deque(maxlen=length - 1)
        self._tip: tuple[int, Pose | Estimate] | None = None
        self._frame, self._step_ns = "", 0
        self._published_at, self._changed = 0.0, False

    def add(self, stamp_ns: int, frame: str, pose: Pose | Estimate) -> None:
        if frame != self._frame or (self._tip and stamp_ns < self._tip[0]):
            self.clear()
        if self._tip and (not self._poses or self._tip[0] - self._step_ns >= _PATH_STEP_NS):
            self._step_ns = self._tip[0]
            self._poses.append(self._packed(*self._tip))
        self._frame, self._tip, self._changed = frame, (stamp_ns, pose), True

    def clear(self) -> None:
        self._poses.clear()
        self._tip = None

    def publish(self) -> None:
        """Publish the path if it is due.

        A long path goes out less often, and one at rest once a second, for new listeners.
        """
        period_s = len(self._poses) / _PATH_POSES_A_SECOND
        due = time.monotonic() - self._published_at >= max(period_s, 0.0 if self._changed else 1.0)
        if due and self._tip and self._publisher.get_subscription_count():
            self._published_at, self._changed = time.monotonic(), False
            poses = [*self._poses, self._packed(*self._tip)]
            self._publisher.publish(cdr.write_path(self._tip[0], self._frame, poses))

    def _packed(self, stamp_ns: int, pose: Pose | Estimate) -> bytes:
        return cdr.path_pose(stamp_ns, self._frame, (*pose.position, *pose.q_xyzw))


class MeasuredDisplay:
    """The last frame's points, where the estimate at its stamp puts them."""

    def __init__(self, node: Node, estimator: Estimator) -> None:
        self._publisher = node.create_publisher(PointCloud2, "measured_features", 1)
        self._estimator = estimator
        self._shown: FeatureFrame | None = None

    def publish(self, frame: FeatureFrame | None) -> None:
        if frame is None or frame is self._shown or not self._publisher.get_subscription_count():
            return
        config = self._estimator.config
        stamp_ns = frame.stamp_ns + round(config.time_offset_of(frame.sensor) * 1e9)
        if (map_T_sensor := self._estimator.sensor_pose(frame)) is None:
            return
        self._shown = frame
        points = frame.points[(np.abs(frame.points) < 1e9).all(axis=1)]
        seen = FeatureFrame(stamp_ns, map_T_sensor.apply(points))
        message = cloud_message(seen, Header(frame_id=config.map_frame))
        set_stamp(message, stamp_ns)
        self._publisher.publish(message)


class MarkerDisplay:
    """The vehicle, its box and its label go in one message, so that they move as one."""

    def __init__(self, node: Node, estimator: Estimator, tags: Mapping[int, Tag]) -> None:
        self._publisher = node.create_publisher(MarkerArray, "markers", 10)
        self._estimator, self._tags = estimator, tags
        self._landmarks: list[Marker] = []
        self._landmarks_at = 0.0
        self._shown: tuple[Any, ...] = ()

    def publish(self, estimate: Estimate | None, state: str) -> None:
        if estimate is None or not self._publisher.get_subscription_count():
            return
        if refresh := time.monotonic() - self._landmarks_at >= 1.0:
            self._landmarks_at, self._landmarks = time.monotonic(), self._landmark_markers(estimate)
        elif (estimate, state) == self._shown:
            return
        self._shown = estimate, state
        markers = [*self._vehicle(estimate), self._bound(estimate), *self._funnel(estimate, state)]
        if refresh or sum(len(each.points) for each in self._landmarks) <= _FEW_LANDMARKS:
            markers += self._landmarks
        if refresh:
            markers += [*self._tag_markers(estimate), *self._source_markers(estimate)]
        self._publisher.publish(MarkerArray(markers=markers))

    def _landmark_markers(self, estimate: Estimate) -> list[Marker]:
        known, placed = self._estimator.features.log.to_show(self._estimator.map, _MOST_LANDMARKS)
        known = self._estimator.map_T_own().apply(np.reshape(known, (-1, 3))).tolist()
        if self._tags or self._estimator.features.refined.tags():  # Tags are drawn whole.
            known = known if self._estimator.config.map_file else []
        return [
            self._points("landmarks", estimate, _MAPPED, 0.08, known),
            self._points("placed", estimate, _PLACED, 0.08, placed),
        ]

    def _tag_markers(self, estimate: Estimate) -> list[Marker]:
        """Return the nearest tags as squares, each with its id before it."""
        tags, markers = {**self._tags, **self._estimator.tags()}, []
        map_T_own = self._estimator.map_T_own()
        here = (map_T_own.inverse() @ Pose(position=estimate.position)).position
        near = sorted(tags, key=lambda k: math.dist(tags[k].map_T_tag.position, here))
        for index, key in enumerate(near[:_FEW_LANDMARKS]):
            size, pose = tags[key].size, map_T_own @ tags[key].map_T_tag
            square = self._marker("tags", Marker.CUBE, estimate, _MAPPED, (size, size, 0.01))
            label = self._marker(
                "tag_ids", Marker.TEXT_VIEW_FACING, estimate, _IDS, (0, 0, 0.7 * size)
            )
            fill_pose(square.pose, pose)
            fill_pose(label.pose, pose @ Pose(position=(0.0, size, 0.3 * size)))
            square.id, label.id, label.text = index, index, str(key)
            markers += [square, label]
        return markers

    def _source_markers(self, estimate: Estimate) -> list[Marker]:
        """Return each source's anchors, and its fixes of the last 40 s, fused or not."""
        host, markers = self._estimator.host, []
        for name, channel in host.channels.items():
            if anchors := list(channel.driver.beacons().values()):
                places = host.earth.map_T_own().apply(np.array(anchors)).tolist()
                markers.append(self._points(f"anchors/{name}", estimate, _ANCHOR, 0.2, places))
        for path in host.diagnoser.cross_check.paths.values():
            if path.gives_fixes:
                map_T_own = host.earth.map_T_source(path.witness.is_geodetic)
                places = [(map_T_own @ each.pose @ path.mount).position for each in path.kept]
                marker = self._points(f"fixes/{path.witness.source}", estimate, _FIX, 0.06, places)
                marker.colors = [_colour(_FIX if e.is_fused else _UNTRUSTED) for e in path.kept]
                markers.append(marker)
        return markers

    def _points(
        self,
        name: str,
        estimate: Estimate,
        rgba: tuple[float, ...],
        size: float,
        positions: Sequence[Sequence[float]],
    ) -> Marker:
        marker = self._marker(name, Marker.SPHERE_LIST, estimate, rgba, (size,) * 3)
        marker.points = [Point(x=x, y=y, z=z) for x, y, z in positions]
        marker.action = Marker.ADD if positions else Marker.DELETE
        return marker

    def _vehicle(self, estimate: Estimate) -> list[Marker]:
        """Return a ball, an arrow along the base's x axis, and the position's covariance."""
        ball = self._marker("vehicle", Marker.SPHERE, estimate, _BALL, (0.17,) * 3)
        arrow = self._marker("x_axis", Marker.ARROW, estimate, _VEHICLE, (0.5, 0.05, 0.05))
        for marker in (ball, arrow):
            fill_pose(marker.pose, estimate)
        variances, axes = np.linalg.eigh(estimate.covariance[:3, :3])
        size = np.maximum(2.0 * _SIGMAS_DRAWN * np.sqrt(np.abs(variances)), 1e-3)
        cloud = self._marker("covariance_30_sigma", Marker.SPHERE, estimate, _UNSURE, tuple(size))
        fill_pose(cloud.pose, Pose(from_matrix(axes * np.linalg.det(axes)), estimate.position))
        return [ball, arrow, cloud]

    def _bound(self, estimate: Estimate) -> Marker:
        """Return a ring around the vehicle in each plane of the map, as wide as the bound."""
        colour = _TRUSTED if self._estimator.trusts(estimate) else _UNTRUSTED
        marker = self._marker("bound", Marker.LINE_LIST, estimate, colour, (0.008, 0, 0))
        fill_pose(marker.pose, Pose(position=estimate.position))
        if math.isinf(estimate.position_bound):
            marker.action = Marker.DELETE
        else:
            rings = (estimate.position_bound * _RINGS).tolist()
            marker.points = [Point(x=x, y=y, z=z) for x, y, z in rings]
        return marker

    def _funnel(self, estimate: Estimate, state: str) -> list[Marker]:
        """Return a box of the funnel around the vehicle, and the state and the bound in words."""
        monitor = self._estimator.monitor
        bounds = None if monitor.state() == "coasting" else monitor.last.bounds
        size = (0.0,) * 3 if bounds is None else tuple(2.0 * bound for bound in bounds[1:])
        box = self._marker("funnel", Marker.CUBE, estimate, (*_FUNNEL, 0.05), size)
        edges = self._marker(
            "funnel_edges", Marker.LINE_LIST, estimate, (*_FUNNEL, 1.0), (0.01, 0, 0)
        )
        label = self._marker(
            "state", Marker.TEXT_VIEW_FACING, estimate, (*_FUNNEL, 1.0), (0, 0, 0.13)
        )
        for marker in (box, edges, label):
            fill_pose(marker.pose, Pose(position=estimate.position))
        label.pose.position.z += 0.75
        # RViz draws a space as wide as a word, so each line is one.
        label.text = state.replace(" ", "\n")
        if bounds is None:
            box.action = edges.action = Marker.DELETE
        else:
            _, x, y, z = bounds
            edges.points = [Point(x=a * x, y=b * y, z=c * z) for a, b, c in _EDGES]
            degrees = math.degrees(attitude_angle(bounds[0]))
            label.text += f"\nfunnel:{max(x, y, z):.2f}m,{degrees:.0f}deg"
        if math.isfinite(estimate.position_bound):
            degrees = math.degrees(estimate.attitude_bound)
            label.text += f"\nbound:{estimate.position_bound:.2f}m,{degrees:.1f}deg"
        if (diagnosis := self._estimator.health.diagnosis) is not None:
            label.text += f"\nwrong:{diagnosis.cause}"
        return [box, edges, label]

    def _marker(
        self,
        name: str,
        kind: int,
        estimate: Estimate,
        rgba: tuple[float, ...],
        scale: tuple[float, ...],
    ) -> Marker:
        marker = Marker(ns=name, type=kind, color=_colour(rgba))
        marker.scale.x, marker.scale.y, marker.scale.z = map(float, scale)
        marker.header.frame_id = self._estimator.config.map_frame
        set_stamp(marker, estimate.stamp_ns)
        return marker


def _colour(rgba: tuple[float, ...]) -> ColorRGBA:
    return ColorRGBA(**dict(zip("rgba", rgba, strict=True)))
