"""Named sources, both frames and the state file, through the node."""

import json
import os
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not available")
pytest.importorskip("tf2_msgs.msg", reason="ROS 2 is not available")

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, TwistStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import FluidPressure, JointState
from tf2_msgs.msg import TFMessage

from scenes import ground
from scenes.named import entries, local_errors
from scenes.odometry import drifting
from scenes.own_sensors import ANTENNA, pressures, ranges
from scenes.poses import measured
from se23_estimator import ImuSample, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.headers import stamp_of
from se23_estimator.datasets.trajectory import Trajectory
from se23_estimator.evaluation.replay import arrivals
from se23_estimator.messages.common import set_stamp, transform_of
from se23_estimator.messages.odometry import fill_pose
from se23_estimator.ros.inputs import LATCHED
from support import sources
from support.flights import lively_flight
from support.rig import transforms

BOTH = ("odom_frame:=odom", "publish_odom_tf:=true")
ELSEWHERE = Pose(rot.exp((0.0, 0.0, 1.0)), (4.0, 0.0, 0.0))


def placed(flight):
    return replace(flight, truth=flight.truth.seen_from(ELSEWHERE))


def assignments(**types):
    return sources.words(entries(**types))[1::2]


def as_twist(message, sample):
    twist = getattr(message.twist, "twist", message.twist)
    twist.linear.x, twist.linear.y, twist.angular.z = *sample.linear[:2], sample.angular[2]


def as_pose(message, sample):
    fill_pose(getattr(message.pose, "pose", message.pose), sample.map_T_sensor)


class Drivers:
    """Publishes each stream's samples as the IMU's go out."""

    def __init__(self, bench):
        self._bench, self._streams = bench, []

    def add(self, kind, topic, samples, fill, frame="", quality=100):
        publisher = self._bench.node.create_publisher(kind, topic, quality)
        self._streams.append((publisher, {each.stamp_ns: each for each in samples}, fill, frame))
        return publisher

    def wait(self):
        self._bench.wait(lambda: all(each[0].get_subscription_count() for each in self._streams))
        self._bench.spin(0.3)

    def __call__(self, event):
        for publisher, samples, fill, frame in self._streams * isinstance(event, ImuSample):
            if (sample := samples.get(event.stamp_ns)) is not None:
                message = publisher.msg_type()
                message.header.frame_id = frame
                set_stamp(message, event.stamp_ns)
                fill(message, sample)
                publisher.publish(message)


def links(heard, parent):
    every = (each for message in heard for each in message.transforms)
    return {stamp_of(each): transform_of(each) for each in every if each.header.frame_id == parent}


def test_two_wheels_and_odometry_give_both_frames_and_a_switch_works(bench):
    go = ground.between(1.5, 11.0)
    flight = placed(ground.drive(10.0, lambda t: 0.5 * go(t), lambda t: 0.3 * go(t) * np.sin(t)))
    drivers, heard = Drivers(bench), bench.listen(TFMessage, "/tf")
    local = bench.listen(Odometry, "/odometry/local")
    drivers.add(Odometry, "/base", ground.wheels(flight, scale=1.0), as_twist, "odom")
    drivers.add(TwistStamped, "/flow", ground.wheels(flight, scale=0.98, seed=1), as_twist)
    drivers.add(Odometry, "/lidar", drifting(flight, 10.0, resets_s=[8.0]), as_pose, "lidar_odom")
    node = bench.filter(*BOTH, *assignments(base="wheels", flow="wheels", lidar="odometry"))
    drivers.wait()
    events = arrivals(flight, ground.landmarks(flight, ((0.0, 4.0), (7.0, 10.0))))

    def in_step(event):
        """A node that falls behind answers the newest sample alone: drift would read as a jump."""
        bench.wait(lambda: not local or event.stamp_ns - stamp_of(local[-1]) <= 10**8)
        drivers(event)

    node.follow(events[:-200], speed=2.0, each=in_step)
    assert node.set({"sources.flow.enabled": False}).successful
    assert "sources.flow.scale" in node.set({"sources.flow.scael": 1.0}).reason
    node.follow(events[-200:], speed=2.0, each=in_step)
    bench.wait(lambda: events[-1].stamp_ns in links(heard, "map") and local)

    odom_T_base, map_T_odom = links(heard, "odom"), links(heard, "map")
    assert (
        min(odom_T_base) - flight.stamps_ns[0]
        < 10**9
        < 3.9e9
        < min(map_T_odom) - flight.stamps_ns[0]
    )
    poses = list(odom_T_base.values())
    columns = list(odom_T_base), [p.position for p in poses], [p.q_xyzw for p in poses]
    assert np.less(
        local_errors(Trajectory(*map(np.array, columns)), flight.truth), (0.1, 0.005)
    ).all()
    end = map_T_odom[events[-1].stamp_ns] @ odom_T_base[events[-1].stamp_ns]
    assert np.allclose(end.position, flight.truth.positions[-1], atol=0.05)
    assert (local[0].header.frame_id, local[0].child_frame_id) == ("odom", "base_link")
    node.reports("sources.flow.state", "off")
    node.reports("dropped.odometry_jumped", 1)
    assert not {"warning.two_parents", "warning.two_publishers"} & node.status.keys()


def test_sensors_of_ones_own_work_live_and_one_that_raises_is_named(bench, monkeypatch):
    code = sources.of_the_manual("python") + "\n\nclass Broken(Depth):\n    predict = None\n"
    (bench.folder / "my_sensors.py").write_text(code)
    folders = (
        bench.folder,
        Path(sources.__file__).parents[2] / "tools",
        os.environ.get("PYTHONPATH", ""),
    )
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, folders)))
    flight, drivers = lively_flight(7.0), Drivers(bench)
    fill = lambda message, each: setattr(message, "fluid_pressure", each.fluid_pressure)  # noqa: E731
    drivers.add(FluidPressure, "/depth", pressures(flight), fill, "antenna")
    fill = lambda message, each: setattr(message, "position", each.position.tolist())  # noqa: E731
    drivers.add(JointState, "/uwb", ranges(flight), fill, "antenna")
    given = assignments(
        depth="my_sensors:Depth", uwb="scenes.own_sensors:Uwb", bad="my_sensors:Broken"
    )
    mountings = {"imu0": Pose(), "antenna": ANTENNA}
    node = bench.filter(*given, "sources.bad.topic:=/depth", mountings=mountings)
    drivers.wait()
    node.follow(arrivals(flight, []), speed=2.0, each=drivers)
    assert np.allclose(node.position, flight.truth.positions[-1], atol=0.15)
    bench.wait(lambda: int(node.status["sources.depth.fused"]) > 100)
    assert float(node.status["calibration.depth.offset"]) == pytest.approx(0.15, abs=0.1)
    assert "index 3" in node.says("source_outliers")
    assert "source 'bad': switched off" in node.status["warning.source_failed"]
    assert node.status["level"] == b"\x02"


def test_a_parked_robot_waits_for_amcl_takes_its_latched_pose_and_names_its_transform(bench):
    flight, drivers = placed(ground.drive(12.0)), Drivers(bench)
    drivers.add(Odometry, "/wheel_odometry", ground.wheels(flight), as_twist)
    amcl = drivers.add(PoseWithCovarianceStamped, "/pose", [], as_pose, quality=LATCHED)
    node, events = bench.filter(*BOTH), arrivals(flight, [])
    bench.node.destroy_publisher(node.features)
    trusted = node.listen_to_trust()
    drivers.wait()
    node.send(events[:600], each=drivers)
    assert ("'pose'" in node.says("not_on_map"), trusted, node.odometry) == (True, [False], [])
    assert node.process.stop() == 0

    message = PoseWithCovarianceStamped()
    message.header.frame_id, message.header.stamp.sec = "map", 1_600_000_000
    fill_pose(message.pose.pose, ELSEWHERE)
    amcl.publish(message)
    bench.statuses.clear()
    node = bench.filter(*BOTH)
    bench.node.destroy_publisher(node.features)
    drivers.wait()
    node.follow(events[600:2000], speed=2.0, each=drivers)
    assert np.allclose(node.position, ELSEWHERE.position, atol=0.02)
    assert (node.status["message"], node.status["level"], True in trusted) == (
        "tracking",
        b"\0",
        True,
    )

    theirs = bench.node.create_publisher(TFMessage, "/tf", 10)
    bench.wait(theirs.get_subscription_count)
    node.send(
        events[2000:],
        each=lambda e: theirs.publish(transforms("map", {"odom": Pose()}, e.stamp_ns)),
    )
    assert "'map' -> 'odom'" in node.says("two_publishers")


def test_a_publisher_may_come_back_with_another_type_and_a_wrong_one_is_named(bench):
    flight, node = lively_flight(3.0), bench.filter(*assignments(mocap="pose"))
    wrong = bench.node.create_publisher(TwistStamped, "/mocap", 10)
    assert "source 'mocap': /mocap carries geometry_msgs/msg/TwistStamped" in node.says(
        "wrong_message_type"
    )
    bench.node.destroy_publisher(wrong)
    for kind, part, fused in ((PoseStamped, slice(300), 10), (Odometry, slice(300, None), 25)):
        drivers = Drivers(bench)
        publisher = drivers.add(kind, "/mocap", measured(flight), as_pose, "map")
        drivers.wait()
        node.follow(arrivals(flight, [])[part], each=drivers)
        bench.wait(lambda least=fused: int(node.status["sources.mocap.fused"]) > least)
        bench.node.destroy_publisher(publisher)


@pytest.mark.parametrize(
    ("given", "said"),
    [
        (assignments(gps="gps"), "source 'gps': its type 'gps' is unknown"),
        (
            assignments(odometry="odometry"),
            "source 'odometry': /odometry is this node's own output",
        ),
    ],
)
def test_a_wrong_entry_stops_the_node_with_its_name(bench, given, said):
    process = bench.se23("node", "--ros-args", *(word for each in given for word in ("-p", each)))
    assert (process.popen.wait(30.0), said in process.log) == (2, True)


@pytest.mark.long
def test_the_state_file_is_whole_after_a_kill_and_is_written_at_shutdown(bench):
    flight, path = placed(lively_flight(3.0)), bench.folder / "state.json"
    events, drivers = arrivals(flight, []), Drivers(bench)
    drivers.add(PoseStamped, "/pose", measured(flight), as_pose, "map")
    node = bench.filter(f"state_file:={path}")
    drivers.wait()
    node.follow(events[:300], each=drivers)

    def is_saved(index):
        pose = path.exists() and json.loads(path.read_text())["state"]["map_T_base"]
        return pose and np.allclose(pose["position"], flight.truth.positions[index], atol=0.03)

    bench.wait(lambda: is_saved(299))
    node.process.popen.kill()
    # Until its lease ends, a killed node's subscriptions pass for those of the next one.
    bench.wait(lambda: not node.imu.get_subscription_count())
    bench.statuses.clear()
    node = bench.filter(f"state_file:={path}")
    bench.wait(lambda: node.status["imu_samples"] == "0")
    drivers.wait()
    node.follow(events[300:350])
    assert np.allclose(node.position, flight.truth.positions[299], atol=0.05)
    assert "may have been moved" in node.says("not_on_map")
    node.follow(events[350:], each=drivers)
    assert (node.process.stop(), is_saved(-1)) == (0, True)


def test_a_node_that_is_held_up_says_overload_and_blames_no_clock(bench):
    flight, drivers = ground.roaming(5.0), Drivers(bench)
    drivers.add(Odometry, "/wheel_odometry", ground.wheels(flight), as_twist)
    node, events = bench.filter(), arrivals(flight, ground.landmarks(flight))
    drivers.wait()
    node.follow(events[:200], each=drivers)
    node.process.popen.send_signal(signal.SIGSTOP)
    try:
        node.send(events[200:650], speed=1.0, each=drivers)
    finally:
        node.process.popen.send_signal(signal.SIGCONT)
    node.follow(events[650:], each=drivers)
    bench.wait(lambda: "overloaded" in node.process.log)
    assert "clock" not in node.process.log
