"""The map on the Earth: a Cartesian frame that touches the WGS 84 ellipsoid's normal at a datum."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from . import rotation as rot
from .pose import Pose
from .rotation import Floats, Quat, Vec3

EARTH_RADIUS = 6_371_000.0


@cache
def geocentric() -> Any:
    """Return PROJ's conversion from longitude, latitude and height to Earth-centred metres."""
    from pyproj import Transformer

    return Transformer.from_pipeline("+proj=cart +ellps=WGS84")


def _ecef_q_enu(latitude: float, longitude: float) -> Quat:
    about_z, about_x = math.radians(90.0 + longitude), math.radians(90.0 - latitude)
    return rot.multiply(rot.exp((0.0, 0.0, about_z)), rot.exp((about_x, 0.0, 0.0)))


@dataclass(frozen=True)
class Datum:
    """The map's origin in degrees and metres, and the radians from east to its x axis."""

    latitude: float
    longitude: float
    height: float
    yaw: float = 0.0

    @cached_property
    def _ecef_T_map(self) -> Pose:
        origin = geocentric().transform(self.longitude, self.latitude, self.height)
        ecef_q_enu = _ecef_q_enu(self.latitude, self.longitude)
        return Pose(rot.multiply(ecef_q_enu, rot.exp((0.0, 0.0, self.yaw))), origin)

    def __str__(self) -> str:
        turned = f", turned by {self.yaw:.4f} rad from east" * bool(round(self.yaw, 4))
        return f"[{self.latitude:.9f}, {self.longitude:.9f}, {self.height:.3f}]{turned}"

    def to_map(self, latitude: float, longitude: float, height: float) -> Vec3:
        ecef = geocentric().transform(longitude, latitude, height)
        return (self._ecef_T_map.inverse() @ Pose(position=ecef)).position

    def to_geodetic(self, position: Floats) -> Vec3:
        """Return the latitude, the longitude and the height of a point of the map."""
        ecef = rot.add(self._ecef_T_map.position, rot.rotate(self._ecef_T_map.q_xyzw, position))
        longitude, latitude, height = geocentric().transform(*ecef, direction="INVERSE")
        return latitude, longitude, height

    def map_q_enu(self, position: Floats) -> Quat:
        """Return how east, north and up at a point lie in the map. They turn by 1° in 111 km."""
        ecef_q_enu = _ecef_q_enu(*self.to_geodetic(position)[:2])
        return rot.multiply(rot.conjugate(self._ecef_T_map.q_xyzw), ecef_q_enu)

    def moved(self, map_T_new: Pose) -> "Datum":
        """Return the datum of another level frame."""
        enu_q_map = rot.conjugate(self.map_q_enu(map_T_new.position))
        yaw = rot.yaw_of(rot.multiply(enu_q_map, map_T_new.q_xyzw))
        return Datum(*self.to_geodetic(map_T_new.position), yaw)
