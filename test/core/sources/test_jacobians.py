"""Each source's Jacobians, calibration included, against finite differences."""

import numpy as np
import pytest

from se23_estimator import Config, FeatureFrame, Pose
from se23_estimator.core.calibration.extrinsics import Nominal, sensor_blocks, with_sensor
from se23_estimator.core.ekf.blocks import (
    ANCHOR,
    ATTITUDE,
    FACING,
    NAVIGATION,
    POSE,
    POSITION,
    SLAM_POINTS,
    TAGS,
)
from se23_estimator.core.ekf.measurement import Measurement
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.health import Health
from se23_estimator.core.landmarks.cloud import PointChecker, points_of
from se23_estimator.core.landmarks.frame import Frame
from se23_estimator.core.landmarks.landmark_map import LandmarkMap
from se23_estimator.core.landmarks.store import estimates_of
from se23_estimator.core.landmarks.tag_model import (
    BY_OPTICS,
    Optics,
    Viewpoint,
    spokes_of,
    tag_rows,
)
from se23_estimator.core.sources.floor import Floor
from se23_estimator.core.sources.mapped_points import MappedPoints
from se23_estimator.core.sources.poses import PoseReading, Poses
from se23_estimator.core.sources.standstill import Standstill, Vote
from se23_estimator.core.sources.tags import Tags
from se23_estimator.core.sources.tracks import Tracks
from se23_estimator.core.sources.wheels import (
    WHEEL_LEVER,
    WHEEL_OFFSET,
    WHEELS,
    WheelReading,
    Wheels,
    wheel_rows,
)
from se23_estimator.core.tags import Tag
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


def sensor_pose(state, source):
    return (
        state.navigation.pose
        @ source.view(state, frame_of(np.ones((1, 3))), context_of(state)).mount
    )


def measuring(source, state, sample):
    """Return the state with the sample's blocks, and what the source measures from any state."""
    context = context_of(state)
    state, matched = source.augment(state, sample, source.blank, context)
    return state, lambda each: source.observe(each, matched, context).measurement


@pytest.mark.parametrize(("count", "map_stddev"), [(1, 0.0), (2, 0.0), (30, 0.0), (8, 0.02)])
def test_mapped_points(seed, count, map_stddev):
    random, source = np.random.default_rng(seed), MappedPoints("camera")
    state, points = calibrating_state(random), random.normal(0.0, 4.0, (count, 3))
    landmarks = sensor_pose(state, source).apply(points)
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
    landmarks = sensor_pose(state, source).apply(points)
    frame = frame_of(points, map_points=landmarks, map_stddevs=some, tag_rotation_stddevs=some)
    state, measure = measuring(source, state, frame)
    assert (state.has(TAGS), state.has(FACING)) == (True, count == 1)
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
    random, imu = np.random.default_rng(seed), (0.3, -0.2, 0.5, 0.0, 0.0, 9.81)
    mount = Pose(OPTICAL.q_xyzw, (0.3, -0.2, 0.5))
    reading = WheelReading(0, mount, (1.0, 0.1, 0.0), 0.2, (1.0, 1.0, 1.0))
    state, _ = measuring(Wheels(), random_state(random), reading)
    state = state.with_value((WHEELS, WHEEL_LEVER), random.normal(0.0, 0.1, 4))

    def measure(each):
        residual, jacobian = wheel_rows(each.with_value(WHEEL_OFFSET, 0.0), reading, imu)
        return Measurement(residual, {tuple(each.covariance.layout.sizes): jacobian})

    assert_jacobian_is_right(state, measure)


def test_standstill(seed):
    state = random_state(np.random.default_rng(seed))
    state = state._replace(navigation=state.navigation._replace(velocity=rot.ZERO))
    state = state.added(ANCHOR, np.zeros((6, 6)), {(ATTITUDE, POSITION): np.eye(6)})
    state = state.with_nominal(ANCHOR, state.navigation.pose)
    assert_jacobian_is_right(
        state, lambda each: Standstill().observe(each, Vote(True), context_of(each)).measurement
    )


@pytest.mark.parametrize("axes", [range(6), (2, 3, 4), (3, 4, 5)])
def test_poses(seed, axes):
    state, source = calibrating_state(np.random.default_rng(seed)), Poses("camera")
    pose, covariance = sensor_pose(state, Tracks("camera")), 1e-4 * (np.eye(len(axes)) + 0.3)
    reading = PoseReading(0, NOMINAL, pose, np.array(axes), covariance)
    assert_jacobian_is_right(*measuring(source, state, reading), 1e-3)


def test_floor(seed):
    state = random_state(np.random.default_rng(seed))
    assert_jacobian_is_right(*measuring(Floor(), state, True))
