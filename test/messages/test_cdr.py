import struct
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

pytest.importorskip("rosbags", reason="rosbags is not installed")

from scenes.tag_bags import detections_message
from scenes.tag_camera import TagCamera
from se23_estimator import FeatureFrame, ImuSample, Pose
from se23_estimator.core.types import LocalEstimate
from se23_estimator.datasets.bag_writer import Messages
from se23_estimator.messages import cdr, cdr_objects
from se23_estimator.messages.detections import detections_from
from se23_estimator.vision.camera import camera_from_info
from se23_estimator.vision.tags import Detections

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


@given(stamps, names, names, vectors, vectors)
def test_odometry_is_written_as_rosbags_writes_it(stamp_ns, frame, child, place, speed):
    pose, matrix = Pose((0.5, -0.5, 0.1, 0.7), place), np.arange(144.0).reshape(12, 12)
    blocks = matrix[:6, :6], matrix[6:, 6:]
    estimate = LocalEstimate(stamp_ns, place, pose.q_xyzw, speed, (1.0, 2.0, 3.0), *blocks)
    message = MAKE.odometry(stamp_ns, (frame, child), pose, (*speed, 1.0, 2.0, 3.0))
    message.pose.covariance, message.twist.covariance = (each.ravel() for each in blocks)
    assert cdr.write_odometry(frame, child, estimate) == serialised(message, True)


@given(
    st.lists(st.tuples(stamps, vectors), min_size=1),
    st.lists(names, min_size=1, max_size=2),
    st.booleans(),
)
def test_many_odometries_read_as_each_does(rows, children, little):
    messages = [
        serialised(
            MAKE.odometry(at, ("map", children[i % len(children)]), Pose(position=v), v * 2), little
        )
        for i, (at, v) in enumerate(rows)
    ]
    stamps_ns, _, values = zip(*map(cdr.read_odometry, messages), strict=True)
    found = cdr.read_odometries(messages)
    assert (tuple(found[0].tolist()), tuple(map(tuple, found[1].tolist()))) == (stamps_ns, values)


def assert_same(ours, theirs):
    if isinstance(ours, list):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    elif hasattr(ours, "__dict__"):
        for name, value in vars(ours).items():
            assert_same(value, getattr(theirs, name))
    else:
        assert ours == (bytes(theirs) if isinstance(ours, bytes) else theirs)


@given(stamps, names, st.lists(names, max_size=3, unique=True), vectors, st.booleans())
def test_clouds_and_transforms_read_as_rosbags_wrote_them(stamp_ns, frame, children, place, little):
    points = np.arange(3.0 * len(children)).reshape(-1, 3)
    cloud = MAKE.cloud(FeatureFrame(stamp_ns, points, map_points=points), frame)
    poses = dict.fromkeys(children, Pose((0.5, -0.5, 0.1, 0.7), place))
    tree = MAKE.transforms(stamp_ns, frame, poses)
    for message, read in ((cloud, cdr_objects.read_cloud), (tree, cdr_objects.read_transforms)):
        data = serialised(message, little)
        assert_same(read(data), message)
        with pytest.raises((ValueError, struct.error)):
            read(data[:-2])


@given(st.integers(0, 5), names, st.booleans())
def test_detections_and_camera_info_read_as_rosbags_wrote_them(count, frame, little):
    camera = TagCamera().nominal
    found = Detections(np.arange(count), np.random.default_rng(0).normal(size=(count, 4, 2)), 1.0)
    message = detections_message(MAKE, 7, found)
    message.header.frame_id = frame
    read = cdr_objects.read_detections(serialised(message, little))
    ours, theirs = (detections_from(each, camera, "apriltag_36h11") for each in (read, message))
    assert ours.ids.tolist() == found.ids.tolist()
    assert np.allclose(ours.corners, found.corners)
    assert (ours.rows == theirs.rows).all()

    info = MAKE.camera_info(7, frame, replace(camera, d=np.arange(5.0)))
    info.binning_x, info.roi.x_offset, info.roi.width, info.roi.height = 2, 10, 600, 400
    read = cdr_objects.read_camera_info(serialised(info, little))
    for name, value in vars(camera_from_info(info)).items():
        assert np.array_equal(getattr(camera_from_info(read), name), value)
