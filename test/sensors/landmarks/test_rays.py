"""One camera's tracks in the filter, against the truth."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from scenes import ground, rays
from scenes.ordinary import FORWARD
from scenes.rays import Tracker, outcome_of, tracked
from se23_estimator import Estimator, FeatureFrame, InputError, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.evaluation.replay import arrivals, replay
from se23_estimator.sensors.landmarks.rays.window import clones_of
from support.flights import lively_flight, standing

FLIGHT = lively_flight(20.0)


@cache
def frames():
    return tracked(FLIGHT)


def seconds_of(frame, flight=FLIGHT):
    return (frame.stamp_ns - flight.stamps_ns[0]) * 1e-9


def assert_bounded(outcome):
    trusted = outcome.recording.trusted[outcome.comparison.covered]
    assert (outcome.errors > outcome.bounds)[trusted > 0].sum() <= 0.01 * len(trusted)


def test_tracks_carry_the_estimate_from_the_last_tag_to_the_next():
    with_tags = rays.miscalibrated(rays.with_tags_until(FLIGHT, frames(), 5.0, 18.0), 0)
    carried = outcome_of(FLIGHT, with_tags, False)
    coasting = outcome_of(FLIGHT, [each for each in with_tags if each.ray_stddevs is None], False)
    assert carried.error_at(17.5) < min(0.1, 0.3 * coasting.error_at(17.5))
    assert carried.error_at(19.5) < 0.03
    assert (carried.errors < carried.bounds).all()
    assert not carried.estimator.status().warnings.keys() - {"mount_differs", "time_offset_differs"}


def test_a_start_in_motion_finds_the_scale_and_gives_no_estimate_before():
    outcome = outcome_of(FLIGHT, frames(), True)
    assert 1.0 < (outcome.recording.stamps_ns[0] - FLIGHT.stamps_ns[0]) * 1e-9 < 5.0
    assert rays.scale_of(outcome.recording.trajectory, FLIGHT.truth) == pytest.approx(1.0, abs=0.03)
    assert outcome.comparison.rms(0.0)["position_m"] < 0.06
    status = outcome.estimator.status()
    assert (status.state, status.mode) == ("tracking", "odometry")


def test_the_tracks_refine_the_mount_and_the_time_offset():
    outcome = outcome_of(FLIGHT, rays.miscalibrated(frames(), 0), True)
    found = outcome.estimator.calibration().sensors["camera"]
    assert found.time_offset == pytest.approx(-0.01, abs=0.002)
    turn = rot.angle_between(found.base_T_sensor.q_xyzw, frames()[0].base_T_sensor.q_xyzw)
    assert np.degrees(turn) < 0.3


@pytest.mark.parametrize(("hold_still", "metres"), [(True, 0.03), (False, 0.2)])
def test_a_parked_camera_starts_at_once_and_stays(hold_still, metres):
    """Without the standstill, the lack of parallax alone holds it. Coasting would cost a metre."""
    parked = standing(12.0)
    outcome = outcome_of(parked, tracked(parked), True, hold_still=hold_still)
    assert outcome.recording.stamps_ns[0] - parked.stamps_ns[0] < 1.2e9
    assert np.ptp(outcome.recording.trajectory.positions, axis=0).max() < metres


def test_turning_on_the_spot_does_not_move_it():
    turning = ground.drive(15.0, turn_rate=lambda t: 0.5 * ground.between(2.0, np.inf)(t))
    outcome = outcome_of(turning, tracked(turning, mount=Pose(FORWARD)), True)
    assert np.ptp(outcome.recording.trajectory.positions, axis=0).max() < 0.2


def test_at_a_steady_speed_the_scale_is_said_to_be_unknown():
    steady = ground.drive(8.0, forward=lambda t: 1.0 + 0.0 * t)
    estimator = Estimator()
    recording = replay(estimator, arrivals(steady, tracked(steady, mount=Pose(FORWARD))))
    assert not len(recording.stamps_ns)
    assert "scale_unknown" in estimator.status().warnings


@pytest.mark.parametrize("blank_s", [2.0, 7.0])
def test_before_a_blank_wall_the_bound_grows_and_the_tracks_take_over_again(blank_s):
    def blanked(frame):
        nothing = FeatureFrame(frame.stamp_ns, np.empty((0, 3)), sensor=frame.sensor)
        is_blank = 6.0 < seconds_of(frame) < 6.0 + blank_s
        return replace(nothing, base_T_sensor=frame.base_T_sensor) if is_blank else frame

    outcome = outcome_of(FLIGHT, rays.with_tags_until(FLIGHT, map(blanked, frames()), 3.0), False)
    assert (outcome.errors < outcome.bounds).all()
    assert outcome.estimator.status().state == "tracking"
    assert abs(outcome.error_at(19.5) - outcome.error_at(17.0)) < 0.1


@pytest.mark.parametrize("is_parked", [False, True])
def test_people_who_cross_the_view_do_not_drag_it(is_parked):
    flight = standing(14.0) if is_parked else rays.cut(FLIGHT, 0.0, 14.0)
    crowded = rays.with_crowd(tracked(flight), flight, (5.0, 11.0))
    outcome = outcome_of(flight, rays.with_tags_until(flight, crowded, 4.0), False)
    assert outcome.errors[outcome.comparison.seconds > 3.0].max() < 0.1
    assert_bounded(outcome)


def test_wheels_give_the_scale_on_a_steady_drive():
    steady = ground.drive(15.0, lambda t: 0.5 + 0.0 * t, lambda t: 0.2 + 0.0 * t)
    seen = tracked(steady, mount=Pose(FORWARD))
    outcome = outcome_of(steady, seen, True, ground.wheels(steady, scale=1.0))
    assert outcome.comparison.rms(0.0)["position_m"] < 0.1
    status = outcome.estimator.history.latest.sources["rays of camera"].status
    assert (status.fused > 100, status.rejections) == (True, 0)


def test_two_cameras_take_turns_at_seeing():
    mount = frames()[0].base_T_sensor @ Pose((0.0, 1.0, 0.0, 0.0), (0.0, 0.0, -0.2))
    rear = [replace(each, sensor="rear") for each in tracked(FLIGHT, 1, mount=mount)]
    front = [each for each in frames() if seconds_of(each) < 9.0]
    outcome = outcome_of(FLIGHT, [*front, *(e for e in rear if seconds_of(e) > 6.0)], True)
    assert outcome.comparison.rms(0.0)["position_m"] < 0.08


def test_a_tracker_that_is_noisier_than_it_says_is_weighed_as_it_is():
    noisy = tracked(FLIGHT, tracker=Tracker(noise=1.5))
    claimed = [replace(each, ray_stddevs=each.ray_stddevs / 3.0) for each in noisy]
    outcome = outcome_of(FLIGHT, rays.with_tags_until(FLIGHT, claimed, 4.0), False)
    assert outcome.error_at(19.5) < 0.2
    assert (outcome.errors < outcome.bounds).all()


def test_after_a_shock_to_the_imu_the_speed_is_found_anew():
    accel = FLIGHT.accel.copy()
    accel[1400:1410, 0] += 30.0
    shocked = replace(FLIGHT, accel=accel)
    outcome = outcome_of(shocked, rays.with_tags_until(shocked, frames(), 4.0), False)
    estimate = outcome.estimator.estimate()
    assert np.linalg.norm(estimate.velocity - FLIGHT.truth.velocities[-1]) < 0.15
    assert outcome.errors[-1] < outcome.bounds[-1]


def test_the_state_does_not_grow():
    estimator, sizes = Estimator(), []
    for event in arrivals(FLIGHT, frames()):
        (estimator.add_frame if isinstance(event, FeatureFrame) else estimator.add_imu)(event)
        if (latest := estimator.history.latest) is not None:
            sizes.append(latest.state.covariance.layout.size)
    assert max(sizes) < 200
    assert len(estimator.history.latest.state.nominal[clones_of("camera")].ids) < 200


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf])
def test_rays_with_no_direction_are_dropped_and_the_others_used(value):
    def spoilt(frame):
        points = frame.points.copy()
        points[::7] = value
        return replace(frame, points=points)

    flight = rays.cut(FLIGHT, 0.0, 6.0)
    outcome = outcome_of(flight, list(map(spoilt, frames()[:119])), True)
    assert outcome.comparison.rms(0.0)["position_m"] < 0.1
    assert sum(outcome.estimator.status().drops.values()) > 100


def test_deviations_of_the_wrong_length_are_refused():
    estimator, frame = Estimator(), frames()[3]
    replay(estimator, arrivals(rays.cut(FLIGHT, 0.0, 0.3), []))
    with pytest.raises(InputError, match="ray_stddevs"):
        estimator.add_frame(replace(frame, ray_stddevs=frame.ray_stddevs[1:]))


@pytest.mark.parametrize("kind", ["random", "all one", "behind", "frozen", "too sure", "half wild"])
def test_a_second_of_absurd_rays_breaks_nothing(kind):
    random, flight = np.random.default_rng(0), rays.cut(FLIGHT, 0.0, 7.0)

    def spoilt(frame):
        if not 4.0 < seconds_of(frame) < 5.0:
            return frame
        noise = random.normal(size=frame.points.shape)
        points = {
            "random": noise,
            "all one": 0.0 * noise + (0.0, 0.0, 1.0),
            "behind": -frame.points,
            "frozen": frames()[79].points + 1e-6 * noise,
            "half wild": frame.points + 0.1 * noise * (random.random((len(noise), 1)) < 0.5),
        }.get(kind, frame.points)
        stddevs = frame.ray_stddevs * (1e-6 if kind == "too sure" else 1.0)
        return replace(frame, points=points, ray_stddevs=stddevs)

    seen = rays.with_tags_until(flight, map(spoilt, frames()[:139]), 3.0)
    outcome = outcome_of(flight, seen, False)
    assert not outcome.estimator.status().drops.keys() & {"breakdown", "source_failed"}
    assert (outcome.errors < outcome.bounds).all()
    assert outcome.errors.max() < 0.3
