"""The estimate in latitude and longitude, and robot_localization's services `fromLL` and `toLL`."""

import math
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from rclpy.node import Node
from sensor_msgs.msg import NavSatFix, NavSatStatus

from ..core.geometry import rotation as rot
from ..core.geometry.geodesy import Datum
from ..core.types import NEVER, Estimate
from ..estimator import Estimator
from ..messages.common import set_stamp, xyz

_PERIOD_NS = 30_000_000
_NOWHERE = (math.nan,) * 3


class GeodeticOutput:
    """The topic and the services appear once the map's datum is known, so a client waits for it."""

    def __init__(self, node: Node, estimator: Estimator) -> None:
        self._node, self._estimator = node, estimator
        self._publisher: Any = None
        self._datum: Datum | None = None
        self._published_ns = NEVER
        self.follow_datum()

    def follow_datum(self) -> None:
        before, self._datum = self._datum, self._estimator.datum()
        if self._datum is None or before is not None:
            return
        self._node.get_logger().info(f"the map's datum is {self._datum}")
        if self._publisher is not None:
            return
        self._publisher = self._node.create_publisher(NavSatFix, "fix/filtered", 10)
        if find_spec("robot_localization") is not None:
            services = import_module("robot_localization.srv")
            self._node.create_service(services.FromLL, "fromLL", self._from_geodetic)
            self._node.create_service(services.ToLL, "toLL", self._to_geodetic)

    def publish(self, estimate: Estimate) -> None:
        """Give the base's place. It has the status of no fix while that may be anywhere."""
        datum, estimator = self._datum, self._estimator
        if datum is None or abs(estimate.stamp_ns - self._published_ns) < _PERIOD_NS:
            return
        self._published_ns = estimate.stamp_ns
        if not self._publisher.get_subscription_count():
            return
        fix = NavSatFix(position_covariance_type=NavSatFix.COVARIANCE_TYPE_KNOWN)
        fix.header.frame_id = estimator.config.base_frame
        set_stamp(fix, estimate.stamp_ns)
        fix.latitude, fix.longitude, fix.altitude = datum.to_geodetic(estimate.position)
        turn = rot.to_matrix(datum.map_q_enu(estimate.position))
        fix.position_covariance = turn.T.dot(estimate.covariance[:3, :3]).dot(turn).ravel()
        has_fix = estimator.may_trust()
        fix.status.status = NavSatStatus.STATUS_FIX if has_fix else NavSatStatus.STATUS_NO_FIX
        self._publisher.publish(fix)

    def _from_geodetic(self, request: Any, response: Any) -> Any:
        """Answer `fromLL`. An altitude of 0, as in Nav2's waypoints, is taken for the datum's."""
        given, point, datum = request.ll_point, response.map_point, self._estimator.datum()
        point.x, point.y, point.z = (
            datum.to_map(given.latitude, given.longitude, given.altitude or datum.height)
            if datum and abs(given.latitude) <= 90.0
            else _NOWHERE
        )
        return response

    def _to_geodetic(self, request: Any, response: Any) -> Any:
        point, datum = response.ll_point, self._estimator.datum()
        found = datum.to_geodetic(xyz(request.map_point)) if datum else _NOWHERE
        point.latitude, point.longitude, point.altitude = found
        return response
