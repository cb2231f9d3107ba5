"""Where the map lies on the Earth, for the sources that measure in latitude, or against north."""

from ..fusion.history import History
from ..fusion.two_maps import TIE, map_T_other
from ..geometry import rotation as rot
from ..geometry.geodesy import Datum
from ..geometry.pose import IDENTITY, Pose
from ..geometry.rotation import Quat


class Earth:
    """Geodetic sources measure in the frame of `datum`. That is the map, unless one came before."""

    def __init__(self, history: History) -> None:
        self._history = history
        self.first_fix: Datum | None = None
        """Stands in for a datum that is not given. It outlasts a reset."""
        self.antenna = ""
        """The frame of the latest fix."""
        self._given: Datum | None = None

    @property
    def datum(self) -> Datum | None:
        config = self._history.config
        if self._given is None and any(config.datum):
            self._given = Datum(*config.datum, config.datum_yaw)
        return self._given or self.first_fix

    def datum_q_enu(self) -> Quat:
        """Return how east, north and up at the vehicle lie in the datum's frame."""
        latest, datum = self._history.latest, self.datum
        if latest is None or datum is None:
            return rot.exp((0.0, 0.0, -self._history.config.datum_yaw))
        pose = (self._datum_T_map() or IDENTITY) @ latest.state.navigation.pose
        return datum.map_q_enu(pose.position)

    def of_the_map(self) -> Datum | None:
        """Return the datum of the frame that is published, if that is known."""
        if (datum := self.datum) is None or (datum_T_map := self._datum_T_map()) is None:
            return None
        return datum if datum_T_map == IDENTITY else datum.moved(datum_T_map)

    def map_T_own(self) -> Pose:
        """Return where the map of the tags, poses and anchors lies in the published one."""
        latest = self._history.latest
        tie = latest.state.nominal.get(TIE) if latest else None
        return map_T_other(latest.state) if latest and tie and tie.map_is_geodetic else IDENTITY

    def map_T_source(self, is_geodetic: bool) -> Pose:
        """Return where the frame that a source measures in lies in the published map."""
        return (self._datum_T_map() or IDENTITY).inverse() if is_geodetic else self.map_T_own()

    def parameters(self) -> dict[str, tuple[float, ...] | float]:
        """Return the values with which the next run has this map, and finds nothing anew."""
        found: dict[str, tuple[float, ...] | float] = {}
        if (datum := self.of_the_map()) is not None and not any(self._history.config.datum):
            found["datum"] = (
                round(datum.latitude, 10),
                round(datum.longitude, 10),
                round(datum.height, 4),
            )
            found["datum_yaw"] = round(datum.yaw, 6)
        latest = self._history.latest
        if latest is not None and latest.state.has(TIE) and (own := self.map_T_own()) != IDENTITY:
            found["own_map"] = tuple(round(e, 6) for e in (*own.position, rot.yaw_of(own.q_xyzw)))
        return found

    def _datum_T_map(self) -> Pose | None:
        if (latest := self._history.latest) is None:
            return IDENTITY if any(self._history.config.datum) else None
        if (tie := latest.state.nominal.get(TIE)) is None or tie.map_is_geodetic:
            is_known = tie is not None or any(self._history.config.datum)
            return IDENTITY if is_known else None
        return map_T_other(latest.state).inverse() if tie.map_T_other else None
