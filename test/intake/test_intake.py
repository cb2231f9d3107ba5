"""Messages on their way to the estimator: transforms that lag or lack, and an IMU in halves."""

from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("rosbags", reason="rosbags is not installed")

from se23_estimator import Config, Estimator, FeatureFrame, ImuSample, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.bag_writer import Messages, new_bag
from se23_estimator.datasets.made_features import without_map
from se23_estimator.evaluation.offline import Topics, run_bag
from se23_estimator.evaluation.replay import arrivals, feed
from se23_estimator.intake.intake import Intake
from se23_estimator.messages import cdr
from se23_estimator.messages.frames import Frames
from support.flights import OPTICAL, fly, gimbal_at, on_gimbal, scene

MAKE = Messages()
FLIGHT, FRAMES = scene(3.0)
START_NS = int(FLIGHT.stamps_ns[0])
EXPECTED = fly(FLIGHT, FRAMES).estimator.estimate().position


class Feeder:
    def __init__(self, **mountings):
        self.estimator = Estimator()
        self.frames = Frames(self.estimator.health)
        self.intake = Intake(self.estimator, self.frames)
        self.mount(**mountings)

    def mount(self, **mountings):
        self.frames.add(MAKE.transforms(0, "base_link", mountings), True)

    def move(self, stamp_ns, pose):
        self.frames.add(MAKE.transforms(stamp_ns, "base_link", {"camera": pose}), False)

    def send(self, events, each=lambda sample: None):
        for event in events:
            if isinstance(event, FeatureFrame):
                self.intake.add_cloud(MAKE.cloud(event, "camera"))
            else:
                each(event)
                self.intake.add_imu(event, "imu0")
        return self.estimator.status()

    def is_right(self):
        return np.allclose(self.estimator.estimate().position, EXPECTED, atol=1e-4)


def turning(feeder, lag_ns):
    """Publish the gimbal at 50 Hz, between the frames' stamps."""

    def each(sample):
        if (sample.stamp_ns - START_NS) % 20_000_000 == 0:
            stamp_ns = sample.stamp_ns - lag_ns - 3_000_000
            feeder.move(stamp_ns, gimbal_at(stamp_ns))

    return each


@pytest.mark.parametrize("lag_ns", [0, 400_000_000])
def test_a_cloud_waits_for_its_gimbal_also_after_a_loop(lag_ns):
    feeder = Feeder(imu0=Pose())
    for first in (0, 1):  # The frame that opens a lap comes before the jump is known.
        expected = fly(FLIGHT, on_gimbal(FRAMES[first:50])).estimator.estimate()
        status = feeder.send(arrivals(FLIGHT, on_gimbal(FRAMES[:50])), turning(feeder, lag_ns))
        assert np.allclose(feeder.estimator.estimate().position, expected.position, atol=1e-4)
    assert (status.frames_used >= 98, status.restarts) == (True, 1)
    assert feeder.estimator.health.messages.keys() <= {"time_jump", "frame_too_late"}


def test_a_gimbal_whose_transform_stops_is_said_and_its_clouds_are_not_misplaced():
    feeder, events = Feeder(imu0=Pose()), arrivals(FLIGHT, on_gimbal(FRAMES))
    feeder.send(events[:330], turning(feeder, 0))
    status = feeder.send(events[330:])
    assert status.frames_used == 30
    assert "after the latest transform" in status.warnings["no_features_transform"]


def test_clouds_on_an_earlier_clock_than_tf_are_said():
    feeder = Feeder(imu0=Pose())
    status = feeder.send(arrivals(FLIGHT, FRAMES), turning(feeder, -20 * 10**9))
    assert status.frames_used == 0
    assert "before the oldest" in status.warnings["no_features_transform"]


def test_a_fixed_sensor_that_is_on_tf_once_a_second_loses_no_frame():
    feeder = Feeder(imu0=Pose())

    def each(sample):
        if (sample.stamp_ns - START_NS) % 10**9 == 0:
            feeder.move(sample.stamp_ns, Pose())

    feeder.send(arrivals(FLIGHT, FRAMES), each)
    feeder.intake.finish()
    assert (feeder.estimator.status().frames_used, feeder.is_right()) == (60, True)


def test_a_cloud_in_an_unknown_frame_expires_and_holds_up_no_other():
    feeder = Feeder(imu0=Pose(), camera=Pose())
    feeder.intake.add_cloud(MAKE.cloud(FRAMES[0], "nowhere"))
    status = feeder.send(arrivals(FLIGHT, FRAMES))
    assert (status.frames_used, status.drops, status.warnings) == (
        60, {"no_features_transform": 1}, {},
    )  # fmt: skip
    assert "'nowhere'" in feeder.estimator.health.messages["no_features_transform"]


def test_nothing_is_lost_while_tf_static_is_late():
    feeder, events = Feeder(camera=Pose()), arrivals(FLIGHT, FRAMES)
    feeder.send(events[:400])
    feeder.mount(imu0=Pose())
    status = feeder.send(events[400:])
    assert (status.imu_samples, status.frames_used, feeder.is_right()) == (600, 60, True)


def half(stamp_ns, frame, gyro=None, accel=None, flagged=True):
    message = MAKE.imu(stamp_ns, frame, gyro or (0.0,) * 3, accel or (0.0,) * 3)
    message.angular_velocity_covariance[0] = -1.0 * (flagged and gyro is None)
    message.linear_acceleration_covariance[0] = -1.0 * (flagged and accel is None)
    return message


@pytest.mark.parametrize(
    ("given", "lacking"), [("gyro", "an acceleration"), ("accel", "an angular velocity")]
)
def test_what_is_not_measured_is_said_and_never_taken_as_zero(given, lacking):
    feeder = Feeder(imu0=Pose())
    for stamp_ns in FLIGHT.stamps_ns.tolist():
        message = half(stamp_ns, "imu0", **{given: (0.0, 0.0, 1.0)})
        feeder.intake.add_imu(*cdr.read_imu(MAKE.store.serialize_cdr(message, message.__msgtype__)))
    assert feeder.estimator.status().imu_samples == 0
    assert f"without {lacking}" in feeder.estimator.health.messages["imu_incomplete"]


@pytest.mark.parametrize(
    ("accel_topic", "flagged", "asked"),
    [("/gyro", True, {}), ("/a", True, {}), ("/a", False, {}), ("/a", False, {"accel": "/a"})],
)
def test_a_gyro_and_an_accelerometer_are_joined_by_stamp(tmp_path, accel_topic, flagged, asked):
    # The accelerometer is slower, later, between the gyro's stamps, and in a frame of its own.
    accel_ns = np.arange(START_NS - 7_000_000, FLIGHT.stamps_ns[-1] + 10**7, 8_000_000).tolist()
    times = FLIGHT.stamps_ns - START_NS
    with new_bag(tmp_path / "bag") as bag:
        mountings = {"imu0": Pose(), "camera": Pose(), "accel": Pose(OPTICAL.q_xyzw)}
        bag.write("/tf_static", START_NS, MAKE.transforms(0, "base_link", mountings))
        for event in arrivals(FLIGHT, FRAMES):
            if isinstance(event, ImuSample):
                message = half(event.stamp_ns, "imu0", gyro=event.gyro, flagged=flagged)
                bag.write("/gyro", event.stamp_ns, message)
            else:
                bag.write("/features", event.stamp_ns, MAKE.cloud(event, "camera"))
        for stamp_ns in accel_ns:
            force = [np.interp(stamp_ns - START_NS, times, column) for column in FLIGHT.accel.T]
            turned = rot.rotate(rot.conjugate(OPTICAL.q_xyzw), force)
            message = half(stamp_ns, "accel", accel=turned, flagged=flagged)
            bag.write(accel_topic, stamp_ns + 12_000_000, message)
    run, slow = (
        run_bag(tmp_path / "bag", Config(), Topics(**asked)),
        np.subtract(accel_ns, START_NS),
    )
    joined = [np.interp(times, slow, np.interp(slow, times, column)) for column in FLIGHT.accel.T]
    expected = (
        fly(replace(FLIGHT, accel=np.transpose(joined)), FRAMES).estimator.estimate().position
    )
    assert np.array_equal(run.recording.stamps_ns, FLIGHT.stamps_ns)
    assert np.allclose(run.estimator.estimate().position, expected, atol=1e-5)
    assert not run.estimator.health.messages


def test_positions_that_are_nan_throughout_are_no_map():
    plain = list(without_map(FRAMES))
    blank = [replace(frame, map_points=np.full((30, 3), np.nan)) for frame in plain]
    assert fly(FLIGHT, blank).estimator.landmarks() == fly(FLIGHT, plain).estimator.landmarks()
    # After frames that had positions, they are ids that the map lacks.
    estimator = Estimator()
    feed(estimator, arrivals(FLIGHT, FRAMES[:30] + blank[30:]))
    assert estimator.status().drops["unknown_id"] == 900
