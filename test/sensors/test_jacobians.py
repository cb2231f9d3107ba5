"""Each source's Jacobians, calibration included, against finite differences."""

import numpy as np
import pytest

from se23_estimator import Config, FeatureFrame, Pose, Sensor, Unknown
from se23_estimator.core.calibration.extrinsics import Nominal, sensor_blocks, with_sensor
from se23_estimator.core.channels.reading import Reading
from se23_estimator.core.channels.rest import Vote
from se23_estimator.core.channels.simple_model import Estimated, Sample, SimpleModel
from se23_estimator.core.ekf.blocks import ATTITUDE, NAVIGATION, POSE, POSITION, Block
from se23_estimator.core.ekf.clones import ZUPT_CLONE
from se23_estimator.core.fusion.extrinsic_rows import view_of
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.health import Health
from se23_estimator.maps.points import LandmarkMap
from se23_estimator.maps.tags import Tag
from se23_estimator.sensors.floor.model import FloorModel
from se23_estimator.sensors.landmarks.blocks import SLAM_POINTS, TAGS
from se23_estimator.sensors.landmarks.cloud import PointChecker, points_of
from se23_estimator.sensors.landmarks.frame import Frame
from se23_estimator.sensors.landmarks.points import MappedPoints
from se23_estimator.sensors.landmarks.store import estimates_of
from se23_estimator.sensors.landmarks.tags.lone_tag import TAG_YAW
from se23_estimator.sensors.landmarks.tags.model import Tags
from se23_estimator.sensors.landmarks.tags.projection import (
    BY_OPTICS,
    Optics,
    Viewpoint,
    spokes_of,
    tag_rows,
)
from se23_estimator.sensors.landmarks.tracks import Tracks
from se23_estimator.sensors.odometry import OdometryModel, OdometryReading, OdometrySettings
from se23_estimator.sensors.pose.measured import Measured
from se23_estimator.sensors.pose.model import PoseModel, PoseReading
from se23_estimator.sensors.standstill import StandstillModel
from se23_estimator.sensors.wheels.model import (
    WheelModel,
    WheelReading,
)
from support.flights import OPTICAL
from support.matrices import jacobian as jacobian_of
from support.states import assert_jacobian_is_right, context_of, random_state, whole_jacobian

pytestmark = pytest.mark.parametrize("seed", range(3))

NOMINAL = Nominal("camera", OPTICAL, 0.0)


def calibrating_state(random):
    state, (extrinsics, _) = random_state(random), sensor_blocks("camera")
    state = with_sensor(state, NOMINAL, Config())
    return state.with_value(
        extrinsics, np.r_[random.normal(0.0, 1e-4, 3), random.normal(0, 0.1, 3)]
    )


def frame_of(points, **columns):
    given = FeatureFrame(0, points, np.arange(len(points)), **columns)
    checked = PointChecker(LandmarkMap({}), Health()).check(points_of(given), Config())
    return Frame(0, NOMINAL, checked, 0.01, None)


def sensor_pose(state):
    view = view_of(state, frame_of(np.ones((1, 3))), context_of(state))
    return state.navigation.pose @ view.mount


def measuring(source, state, sample):
    """Return the state with the sample's blocks, and what the source measures from any state."""
    context = context_of(state)
    state, matched = source.augment(state, sample, source.blank, context)
    return state, lambda each: source.observe(each, matched, context).measurement


@pytest.mark.parametrize(("count", "map_stddev"), [(1, 0.0), (2, 0.0), (30, 0.0), (8, 0.02)])
def test_mapped_points(seed, count, map_stddev):
    random, source = np.random.default_rng(seed), MappedPoints("camera")
    state, points = calibrating_state(random), random.normal(0.0, 4.0, (count, 3))
    landmarks = sensor_pose(state).apply(points)
    frame = frame_of(points, map_points=landmarks, map_stddevs=np.full(count, map_stddev))
    assert_jacobian_is_right(*measuring(source, state, frame), 1e-3)


@pytest.mark.parametrize("count", [1, 4])
def test_tags(seed, count):
    random, source = np.random.default_rng(seed), Tags("camera")
    state = calibrating_state(random)
    poses = [
        Pose(rot.exp(random.normal((np.pi, 0, 0), 0.3)), tuple(random.normal((0, 0, 3.0), 0.5)))
        for _ in range(count)
    ]
    points, some = (
        np.concatenate([Tag(0.3, pose).corners for pose in poses]),
        np.full(4 * count, 0.02),
    )
    landmarks = sensor_pose(state).apply(points)
    frame = frame_of(points, map_points=landmarks, map_stddevs=some, tag_rotation_stddevs=some)
    state, measure = measuring(source, state, frame)
    assert (state.has(TAGS), state.has(TAG_YAW)) == (True, count == 1)
    assert_jacobian_is_right(state, measure, 1e-3)


def test_the_tag_model_far_from_its_nominal_optics(seed):
    random = np.random.default_rng(seed)
    optics = np.array([1.03, 0.01, -0.02, 0.05, 0.03, 1.1, 0.0])
    tags = np.array([[0.8, -0.6, 2.0, *rot.exp(random.normal((np.pi, 0, 0), 0.3))]])
    camera = Viewpoint(np.eye(3), np.zeros(3), *random.normal(0.0, 1.0, (2, 3)))
    fixed = np.zeros((1, 4, 2)), random.uniform(-0.5, 0.5, (1, 4)), tags[:, :3]

    def rows(change):
        return tag_rows(*fixed, spokes_of(tags, np.array([0.3])), camera, Optics(*optics - change))

    expected = jacobian_of(lambda change: rows(change)[0][0], 7)
    assert np.allclose(rows(0.0)[1][0, :, BY_OPTICS], expected, atol=0.03 * np.abs(expected).max(0))


def with_slam_points(random):
    state, source = calibrating_state(random), Tracks("camera")
    frame, context = frame_of(random.normal(0.0, 4.0, (5, 3))), context_of(state)
    state, matched = source.augment(state, frame, source.blank, context)
    return measuring(source, source.conclude(state, matched, source.blank, None, context)[0], frame)


def test_tracks(seed):
    assert_jacobian_is_right(*with_slam_points(np.random.default_rng(seed)), 1e-3)


def test_slam_points_say_nothing_of_the_pose_that_they_were_placed_from(seed):
    state, measure = with_slam_points(np.random.default_rng(seed))
    covariance = state.covariance
    everything = tuple(covariance.layout.sizes)
    cross = whole_jacobian(state, measure(state)) @ covariance.of(everything, POSE)
    assert covariance.variances(SLAM_POINTS).min() > covariance.variances(POSITION).min()
    assert np.abs(cross).max() < 1e-9


def test_slam_points_say_nothing_of_the_heading_from_between_two_samples(seed):
    state, measure = with_slam_points(np.random.default_rng(seed))
    state = state._replace(stamp_ns=2_000_000)
    layout, (_, position, velocity) = state.covariance.layout, state.navigation
    places = estimates_of(state, SLAM_POINTS, slice(None))
    turn, up = np.zeros(layout.size), (0.0, 0.0, 1.0)
    turn[layout[NAVIGATION]] = np.r_[up, np.cross(up, position), np.cross(up, velocity)]
    turn[layout[SLAM_POINTS]] = np.cross(up, places).ravel()
    assert np.abs(whole_jacobian(state, measure(state)) @ turn).max() < 1e-9


def test_wheels(seed):
    random, mount = np.random.default_rng(seed), Pose(OPTICAL.q_xyzw, (0.3, -0.2, 0.5))
    reading = WheelReading(0, mount, (1.0, 0.1, 0.0), 0.0, (1.0, 1.0, 1.0))
    model = WheelModel("wheels", Config().wheels, float)
    state, measure = measuring(model, random_state(random), reading)
    state = state.with_value((model.alignment, model.lever), random.normal(0.0, 0.1, 4))
    assert_jacobian_is_right(state, lambda each: measure(each.with_value(model.offset, 0.0)))


def test_standstill(seed):
    state = random_state(np.random.default_rng(seed))
    state = state._replace(navigation=state.navigation._replace(velocity=rot.ZERO))
    state = state.added(ZUPT_CLONE, np.zeros((6, 6)), {(ATTITUDE, POSITION): np.eye(6)})
    state = state.with_nominal(ZUPT_CLONE, state.navigation.pose)
    assert_jacobian_is_right(
        state,
        lambda each: (
            StandstillModel("standstill").observe(each, Vote(True), context_of(each)).measurement
        ),
    )


@pytest.mark.parametrize("axes", [range(6), (2, 3, 4), (3, 4, 5)])
def test_poses(seed, axes):
    state, model = (
        calibrating_state(np.random.default_rng(seed)),
        PoseModel("poses", "camera", True, True),
    )
    covariance, given = 1e-4 * (np.eye(len(axes)) + 0.3), (0 in axes, 2 in axes, 5 in axes, False)
    reading = PoseReading(
        0, NOMINAL, Measured(sensor_pose(state), np.array(axes), covariance, *given)
    )
    assert_jacobian_is_right(*measuring(model, state, reading), 1e-3)


def test_floor(seed):
    state = random_state(np.random.default_rng(seed))
    level = rot.exp((0.02, -0.01, 1.0 + seed))
    state = state._replace(navigation=state.navigation._replace(q_xyzw=level))
    assert_jacobian_is_right(*measuring(FloorModel("floor"), state, True))


def test_odometry(seed):
    model, nominal = OdometryModel("lidar", 1.0), NOMINAL._replace(sensor="source lidar")
    first = OdometryReading(0, nominal, "odom", OPTICAL, np.zeros(6), OdometrySettings())
    state = random_state(np.random.default_rng(seed))
    context = context_of(state)
    state, step = model.augment(state, first, model.blank, context)
    state, _ = model.conclude(state, step, model.blank, None, context)
    step = step._replace(is_continued=True)
    assert_jacobian_is_right(
        state, lambda each: model.observe(each, step, context).measurement, 1e-3
    )


class Everything(Sensor):
    def predict(self, at):
        own = at.rotation.T @ at.velocity + at.unknowns["bias"]
        return [*at.position, *at.rotation[0], *own, *at.angular_velocity]


def test_a_plain_sensor_that_depends_on_everything(seed):
    state = random_state(np.random.default_rng(seed))
    unknown = Estimated(Unknown(1.0, 3), Block("bias", 3), np.zeros(3))
    model = SimpleModel("all", frozenset({"velocity"}), {"bias": unknown}, False)
    nominal = NOMINAL._replace(sensor="source all")
    reading = Reading(
        0, nominal, Everything(), None, np.zeros(12), np.arange(12), np.eye(12), True, np.arange(12)
    )
    state, measure = measuring(model, state, Sample(reading, [], False, model.policy.provides))
    offset = sensor_blocks("source all")[1]

    def at_its_stamp(each):
        """A change of the time offset moves the event, which one state cannot show."""
        measurement = measure(each.with_value(offset, 0.0))
        next(iter(measurement.jacobian.values()))[:, -1] = 0.0
        return measurement

    assert_jacobian_is_right(state, at_its_stamp, 1e-3)
