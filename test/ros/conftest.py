from importlib.util import find_spec

import pytest


@pytest.fixture(scope="session")
def loopback():
    if not (find_spec("rclpy") and find_spec("tf2_msgs")):
        pytest.skip("ROS 2 is not available")
    from se23_estimator.ros.loopback import stay_on_loopback

    stay_on_loopback()


@pytest.fixture
def bench(loopback, tmp_path):
    from se23_estimator.ros.session import ros_session
    from support.rig import Bench

    with ros_session(), Bench(tmp_path) as bench:
        yield bench
