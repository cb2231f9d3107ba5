"""`trusted` is false whenever the published pose may not be the robot's."""

import sys
from dataclasses import replace

import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not available")
pytest.importorskip("tf2_msgs.msg", reason="ROS 2 is not available")

from se23_estimator.evaluation.replay import arrivals, samples_of
from support.flights import scene

FLIGHT, FRAMES = scene(4.0)
EVENTS = arrivals(FLIGHT, FRAMES)[:440]


@pytest.mark.parametrize(
    "change", [{"gyro": (float("nan"),) * 3}, {"stamp_ns": EVENTS[-1].stamp_ns}]
)
def test_an_imu_that_goes_on_publishing_what_is_of_no_use_ends_the_trust(bench, change):
    node = bench.filter()
    trusted = node.listen_to_trust()
    node.follow(EVENTS)
    bench.wait(lambda: True in trusted)
    for sample in samples_of(FLIGHT)[400:]:
        node.publish(replace(sample, **change))
        bench.spin(0.005)
    assert trusted[-1] is False
    bench.wait(lambda: node.status["level"] == b"\x02")


def test_ctrl_c_ends_the_trust(bench):
    node = bench.filter()
    trusted = node.listen_to_trust()
    node.send(EVENTS)
    bench.wait(lambda: True in trusted)
    assert node.process.stop() == 0
    bench.wait(lambda: trusted[-1] is False)


def test_a_node_with_nothing_to_finish_exits_cleanly_too(bench):
    code = "import sys, se23_estimator.cli as cli; sys.exit(cli.truth_path_node())"
    process = bench.spawn(sys.executable, "-c", code)
    bench.wait(lambda: bench.node.count_subscribers("/ground_truth"))
    bench.spin(0.3)
    assert process.stop() == 0
