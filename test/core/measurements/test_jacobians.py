from types import SimpleNamespace

import numpy as np
import pytest

from se23_estimator import Pose
from se23_estimator.core.fitting.points import Points
from se23_estimator.core.fitting.pose_fit import PoseFit, matches_of
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.measurements import estimated_points as estimated
from se23_estimator.core.measurements.fitted_pose import fit_error, fitted_pose
from se23_estimator.core.measurements.mapped_points import mapped_points
from se23_estimator.core.measurements.refined_landmarks import linearised
from se23_estimator.core.measurements.sensor_view import SensorView, sensor_view
from se23_estimator.core.measurements.sightings import sightings_of
from se23_estimator.core.measurements.wheel_speed import WheelReading, wheel_speed
from se23_estimator.core.state.blocks import (
    EDGE_BIAS,
    PLACED,
    REFINED,
    TAGS,
    WHEELS,
    Members,
    sensor_blocks,
)
from se23_estimator.core.state.rig import EdgeBias, Mount, TimeOffset, WheelModel
from se23_estimator.core.steps.admission import Admissions, admit
from se23_estimator.core.tags import Tag
from support.flights import OPTICAL
from support.states import assert_jacobian_is_right, random_state, whole_jacobian

pytestmark = pytest.mark.parametrize("seed", range(3))


def seen(state, landmarks, random):
    roots = random.normal(0.0, 0.1, (len(landmarks), 3, 3))
    points = (state.navigation.pose @ OPTICAL).inverse().apply(landmarks)
    return points, roots @ roots.transpose(0, 2, 1) + 1e-3 * np.eye(3)


def test_fitted_pose(seed):
    random = np.random.default_rng(seed)
    state, pivot = random_state(random), random.normal(0.0, 4.0, 3)
    in_body = tuple(state.navigation.pose.inverse().apply(pivot))
    fit = PoseFit(state.navigation.q_xyzw, tuple(pivot), in_body, np.eye(6), 0.0)
    assert_jacobian_is_right(
        state, lambda s: fitted_pose(s.navigation, fit, fit_error(s.navigation, fit))
    )


def test_a_pose_far_off_is_measured_exactly(seed):
    random = np.random.default_rng(seed)
    estimate = random_state(random).navigation
    turn, move = random.uniform(0.5, 1.5, 3), random.normal(0.0, 50.0, 3)
    truth = estimate.plus(turn, move, rot.ZERO)
    pivot = tuple(truth.pose.apply(np.ones(3)))
    fit = PoseFit(truth.q_xyzw, pivot, (1.0, 1.0, 1.0), np.eye(6), 0.0)
    measurement = fitted_pose(estimate, fit, fit_error(estimate, fit))
    (jacobian,) = measurement.jacobian.values()
    assert np.allclose(measurement.residual, jacobian @ np.r_[turn, move])


@pytest.mark.parametrize("count", [1, 2, 8])
def test_mapped_points(seed, count):
    random = np.random.default_rng(seed)
    state, landmarks = random_state(random), random.normal(0.0, 4.0, (count, 3))
    points, covariances = seen(state, landmarks, random)
    matches = matches_of(points, landmarks, covariances)
    assert_jacobian_is_right(state, lambda s: mapped_points(s.navigation.pose, OPTICAL, matches))


def test_estimated_points(seed):
    random = np.random.default_rng(seed)
    state, members = random_state(random, landmarks=5), Members(PLACED, np.array([3, 0, 4]))
    points, covariances = seen(state, state.sets[PLACED].positions[members.indices], random)

    def measure(state):
        return estimated.estimated_points(state, OPTICAL, members, points, covariances)

    assert_jacobian_is_right(state, measure)
    jacobian, layout = whole_jacobian(state, measure(state)), state.covariance.layout
    spread = jacobian @ state.covariance.of(tuple(layout.sizes)) @ jacobian.T + measure(state).noise
    turn = rot.to_matrix((state.navigation.pose @ OPTICAL).q_xyzw)
    each = estimated.point_innovations(state, SensorView(OPTICAL), members, covariances)
    assert np.allclose(turn @ each[1] @ turn.T, spread[3:6, 3:6])


def calibrating_state(random, sensor):
    state, (mount, offset) = random_state(random), sensor_blocks(sensor)
    state.add(mount, Mount().corrected(random.normal(0.0, 0.1, 6)), np.eye(6))
    state.add(offset, TimeOffset(0.02), np.eye(1))
    return state


@pytest.mark.parametrize(("shift", "tolerance"), [(0.02, 1e-6), (0.015, 1e-2)])
def test_the_calibration_enters_any_measurement(seed, shift, tolerance):
    random = np.random.default_rng(seed)
    state, gyro = calibrating_state(random, "camera"), random.normal(size=3).tolist()
    frame = SimpleNamespace(sensor="camera", mount=OPTICAL, placement=SimpleNamespace(shift=shift))
    landmarks = random.normal(0.0, 4.0, (5, 3))
    sensor = state.navigation.pose @ sensor_view(state, frame, gyro).mount
    matches = matches_of(
        sensor.inverse().apply(landmarks), landmarks, seen(state, landmarks, random)[1]
    )

    def measure(state):
        view = sensor_view(state, frame, gyro)
        return view.of(mapped_points(state.navigation.pose, view.mount, matches))

    assert_jacobian_is_right(state, measure, tolerance)


@pytest.mark.parametrize("block", [TAGS, REFINED])
def test_landmarks_of_a_refined_map(seed, block):
    random = np.random.default_rng(seed)
    state, count = random_state(random), 4
    sensor = state.navigation.pose @ OPTICAL
    centres = sensor.apply(random.normal((0.0, 0.0, 3.0), 0.5, (count, 3)))
    facing = [sensor @ Pose(rot.exp(random.normal((np.pi, 0, 0), 0.3))) for _ in range(count)]
    tags = [Tag(0.3, Pose(f.q_xyzw, tuple(c))) for f, c in zip(facing, centres, strict=True)]
    landmarks = np.concatenate([tag.corners for tag in tags]) if block is TAGS else centres
    some = np.full(len(landmarks), 0.02)
    cloud = Points(
        sensor.inverse().apply(landmarks), np.arange(len(landmarks)), landmarks, None, None, some
    )
    cloud.tag_rotation_stddevs = some if block is TAGS else None
    state.add(EDGE_BIAS, EdgeBias(), np.eye(1))
    sightings, slots = admit(state, sightings_of(cloud, 0.01), 20, Admissions())
    assert_jacobian_is_right(
        state, lambda s: linearised(s, sightings, slots, s.navigation.pose @ OPTICAL).whole(s)
    )
    rows = linearised(state, sightings, slots, sensor)
    six, shape = rows.parted()
    parts = [whole_jacobian(state, each) for each in (rows.whole(state), six.whole(state), shape)]
    assert np.allclose(
        parts[0].T @ parts[0], parts[1].T @ parts[1] + parts[2].T @ parts[2], atol=1e-5
    )


def test_wheel_speed(seed):
    random = np.random.default_rng(seed)
    state, gyro = random_state(random), random.normal(size=3).tolist()
    state.add(WHEELS, WheelModel(*random.normal(0.0, 0.1, 4)), np.eye(4))
    mount = Pose(OPTICAL.q_xyzw, (0.3, -0.2, 0.5))
    reading = WheelReading(0, mount, (1.0, 0.1, 0.0), 0.2, np.ones(3))
    assert_jacobian_is_right(state, lambda s: wheel_speed(s, reading, gyro))
