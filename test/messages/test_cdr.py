import pytest
from hypothesis import given
from hypothesis import strategies as st

pytest.importorskip("rosbags", reason="rosbags is not installed")

from se23_estimator import ImuSample, Pose
from se23_estimator.datasets.bag_writer import Messages
from se23_estimator.messages import cdr

MAKE = Messages()
stamps = st.integers(0, 2**31 * 10**9 - 1)
names = st.text("abc_é", max_size=12)
vectors = st.tuples(*[st.floats(allow_nan=False)] * 3)


def serialised(message, little_endian):
    return bytes(
        MAKE.store.serialize_cdr(message, message.__msgtype__, little_endian=little_endian)
    )


@given(stamps, names, vectors, vectors, st.booleans())
def test_imu_bytes_read_as_rosbags_wrote_them(stamp_ns, frame, gyro, accel, little):
    data = serialised(MAKE.imu(stamp_ns, frame, gyro, accel), little)
    assert cdr.read_imu(data) == (ImuSample(stamp_ns, gyro, accel), frame)


@given(stamps, names, names, vectors, vectors, st.booleans())
def test_odometry_bytes_read_as_rosbags_wrote_them(stamp_ns, frame, child, place, speed, little):
    pose = Pose((0.5, -0.5, 0.1, 0.7), place)
    data = serialised(MAKE.odometry(stamp_ns, (frame, child), pose, (*speed, 1, 2, 3)), little)
    assert cdr.read_odometry(data) == (stamp_ns, child, (*place, *pose.q_xyzw, *speed, 0.0))
