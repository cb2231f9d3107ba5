"""Fixes, a compass and ranges through the node, and what it gives in latitude and longitude."""

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not available")
pytest.importorskip("tf2_msgs.msg", reason="ROS 2 is not available")

from sensor_msgs.msg import NavSatFix
from visualization_msgs.msg import MarkerArray

from scenes.instruments import DATUM
from se23_estimator.core.geometry.geodesy import Datum
from se23_estimator.core.headers import stamp_of
from se23_estimator.messages.common import xyz
from support import robots
from support.robots import FLIGHT
from support.sources import anchors_file


def played(bench, bags, extra, *assignments):
    """Return the node that runs on what `configure` makes of a bag, once that bag is played."""
    bag = robots.write(bags, bench.folder / "bag", extra)
    assert bench.se23("configure", bag, "--out", "robot.yaml").popen.wait(30) == 0
    node = bench.filter(
        *assignments, mountings=robots.MOUNTS, arguments=["--params-file", "robot.yaml"]
    )
    bench.se23("play", bag)
    bench.wait(lambda: node.odometry and stamp_of(node.odometry[-1]) == FLIGHT.stamps_ns[-1])
    return node


@pytest.mark.long
def test_an_outdoor_robot_gives_its_fix_and_answers_in_the_maps_frame(bench, bags):
    heard = bench.listen(NavSatFix, "/fix/filtered")
    node = played(bench, bags, robots.outdoor_topics())
    last, first = heard[-1], robots.FIXES[0]
    place = Datum(*DATUM).to_map(last.latitude, last.longitude, last.altitude)
    assert place == pytest.approx(FLIGHT.truth.positions[-1], abs=0.1)
    assert (last.status.status, 0.0 < last.position_covariance[0] < 0.01) == (0, True)
    for name in ("gps_fix", "gps_velocity", "compass", "baro", "odom"):
        assert int(node.status[f"sources.{name}.fused"]) > 10
    assert float(node.status["horizontal_bound"]) < float(node.status["position_bound"])
    assert f"datum is [{first.latitude:.9f}" in node.process.log

    services = pytest.importorskip("robot_localization.srv", reason="it is not installed")
    request = services.FromLL.Request()
    request.ll_point.latitude, request.ll_point.longitude = last.latitude, last.longitude
    point = bench.call(services.FromLL, "/fromLL", request).map_point
    assert xyz(point)[:2] == pytest.approx(node.position[:2], abs=0.05)
    back = bench.call(services.ToLL, "/toLL", services.ToLL.Request(map_point=point)).ll_point
    assert back.latitude == pytest.approx(last.latitude, abs=1e-9, rel=0)


@pytest.mark.long
def test_each_anchors_topic_is_found_under_the_sources(bench, bags):
    anchors_file(bench.folder)
    heard = bench.listen(MarkerArray, "/markers")
    node = played(bench, bags, robots.ranges())
    assert np.linalg.norm(node.position - FLIGHT.truth.positions[-1]) < 0.3
    shown = {each.ns.partition("/")[0]: each.points for array in heard for each in array.markers}
    assert len(shown["anchors"]) == 8
    fix = np.array(xyz(shown["fixes"][-1]))
    assert np.linalg.norm(FLIGHT.truth.positions[:, :2] - fix[:2], axis=1).min() < 0.5
