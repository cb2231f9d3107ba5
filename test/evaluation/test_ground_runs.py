import numpy as np
import pytest

from scenes import ground
from se23_estimator import Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.sensors.wheels.imu_mount import attitude_on_wheels
from support.flights import with_imu_at

DRIVE = ground.roaming(16.0)


def twists(topic):
    def builder(each):
        frames, twist = ("odom", "base_link"), (*each.linear, *each.angular)
        return lambda make: make.odometry(each.stamp_ns, frames, Pose(), twist)

    return [(topic, each.stamp_ns, builder(each)) for each in ground.wheels(DRIVE)]


@pytest.mark.parametrize(
    ("topic", "more", "used"),
    [
        ("/wheel_odometry", (), True),
        ("/odom", ("--wheel-topic", "/odom"), True),
        ("/odom", (), False),
    ],
)
def test_a_run_takes_the_wheels_by_their_name(se23, bags, tmp_path, topic, more, used):
    frames = ground.landmarks(DRIVE, ((10.0, 16.0),))
    bag = bags.write(tmp_path / "bag", DRIVE, frames, extra=twists(topic))
    assert se23("run", bag, "--out", tmp_path / "out", "--no-report", *more)[0] == 0
    scale = bags.summary(tmp_path / "out")["wheel_scale"]
    assert scale == (pytest.approx(1.02, abs=0.01) if used else None)


def test_an_imu_on_its_side_is_found_from_gravity_and_the_wheels():
    mount = Pose(rot.multiply(rot.exp((0.0, 0.0, -1.5)), rot.exp((1.6, 0.0, 0.0))))
    flight = with_imu_at(ground.roaming(60.0), mount)
    forces = np.column_stack([flight.stamps_ns * 1e-9, flight.accel])
    speeds = [(s.stamp_ns * 1e-9, *s.linear[:2], s.angular[2]) for s in ground.wheels(flight)]
    found = attitude_on_wheels(forces, np.array(speeds))
    assert np.degrees(rot.angle_between(found, mount.q_xyzw)) < 5.0
    assert attitude_on_wheels(forces, np.array(speeds) * [1, 0, 0, 0]) is None
