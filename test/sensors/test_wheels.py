from dataclasses import replace

import numpy as np
import pytest

from scenes import ground
from se23_estimator import Estimator, InputError, Pose, WheelSample
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.made_features import stereo_frames, uniform_frames, without_map
from se23_estimator.datasets.simulated import simulated_flight
from se23_estimator.evaluation.replay import arrivals, feed
from se23_estimator.sensors.wheels.model import WheelModel
from support.flights import fly, scene

EITHER = pytest.mark.parametrize("estimator", ["ppf", "ppf_kalman"])
DRIVE = ground.roaming(30.0)
DARK = ((18.0, 30.0),)


def driven(flight, samples, dark=DARK, delay=0.0, **settings):
    frames = ground.landmarks(flight, dark)
    return fly(flight, frames, settings, events=arrivals(flight, frames, delay, samples))


def ever_still(flight, frames, samples=()):
    """Return the true speeds at which the filter, which must have started, held its pose."""
    estimator, events, speeds = Estimator(), arrivals(flight, frames, wheels=samples), []
    for start in range(0, len(events), 20):
        feed(estimator, events[start : start + 20])
        if estimator.status().standstill:
            index = flight.stamps_ns.searchsorted(events[start].stamp_ns)
            speeds.append(np.linalg.norm(flight.truth.velocities[index]))
    assert estimator.estimate() is not None
    return speeds


@EITHER
def test_wheels_that_read_long_and_slip_bridge_a_blackout(estimator):
    result = driven(DRIVE, ground.wheels(DRIVE, ((9.0, 10.0), (26.0, 27.0))), estimator=estimator)
    assert result.worst_after(18.0)[1] < 0.06
    assert result.estimator.calibration().wheel_scale == pytest.approx(1.02, abs=0.004)
    assert 90 <= result.status.drops["wheel_slip"] <= 110
    assert not {"mount_differs", "time_offset_differs"} & result.warnings.keys()
    ratios = (result.comparison.position / result.recording.columns("sd_px")) ** 2
    assert ratios[-2400:].mean() < 4.0


@pytest.mark.parametrize(
    ("flight", "options"),
    [
        (ground.roaming(30.0, crabbing=0.5), {}),
        (DRIVE, {"base_T_wheels": Pose(position=(1.2, 0.0, -0.3))}),
        (DRIVE, {"base_T_wheels": Pose(rot.exp((0.0, 0.0, np.pi)), (0.0, 0.4, 0.0))}),
        (DRIVE, {"variances": (0.0, 0.0, 0.0)}),
        (DRIVE, {"variances": (1e-9, 1e-9, 1e-9)}),
        (DRIVE, {"variances": (1e-3, 1e6, 1e6)}),
    ],
    ids=["omnidirectional", "front axle", "turned about", "zero", "tiny", "huge"],
)
@pytest.mark.long
def test_every_kind_of_base_and_of_covariance_serves(flight, options):
    result = driven(flight, ground.wheels(flight, **options))
    assert result.worst_after(18.0)[1] < 0.08
    assert "wheel_slip" not in result.warnings


def test_a_car_that_reports_no_sideways_speed_ahead_of_its_axle_has_that_lever_learnt():
    ahead = Pose(position=(0.4, 0.0, 0.0))
    samples = [replace(each, base_T_wheels=ahead) for each in ground.wheels(DRIVE)]
    assert driven(DRIVE, samples).worst_after(18.0)[1] < 0.1


def test_late_wheels_are_applied_at_their_stamps():
    flight = ground.roaming(6.0)
    samples, dark = ground.wheels(flight)[1:], ((3.0, 6.0),)
    frames = ground.landmarks(flight, dark)
    late = sorted(
        arrivals(flight, frames, wheels=samples[:-6]),
        key=lambda each: each.stamp_ns + 70_000_000 * isinstance(each, WheelSample),
    )
    ends = [
        fly(flight, frames, events=events).recording.trajectory.positions[-1]
        for events in (
            arrivals(flight, frames, wheels=samples[:-6]),
            late,
            arrivals(flight, frames),
        )
    ]
    punctual, delayed, without_wheels = ends
    assert np.allclose(punctual, delayed, atol=1e-6)
    assert np.linalg.norm(delayed - without_wheels) > 0.01


def test_the_delay_of_a_drivers_rolling_mean_is_estimated():
    flight = ground.drive(
        40.0, lambda t: 0.5 - 0.5 * np.cos(1.1 * t), lambda t: 0.3 * np.sin(0.4 * t)
    )
    late = [replace(s, stamp_ns=s.stamp_ns + 100_000_000) for s in ground.wheels(flight)]
    result = driven(flight, late, ((20.0, 40.0),))
    assert result.estimator.calibration().wheel_time_offset == pytest.approx(-0.1, abs=0.02)
    assert result.worst_after(20.0)[1] < 0.08
    assert "set wheels.time_offset to -0." in result.warnings["wheel_time_offset"]


def test_a_wheel_update_that_is_not_finite_is_discarded_and_that_is_said(monkeypatch):
    flight, failures, rows = ground.roaming(4.0), [np.nan], WheelModel.rows

    def fail_once(model, state, *more):
        residual, jacobian = rows(model, state, *more)
        due = failures and state.stamp_ns > flight.stamps_ns[300]
        return residual, jacobian * (failures.pop() if due else 1.0)

    monkeypatch.setattr(WheelModel, "rows", fail_once)
    result = driven(flight, ground.wheels(flight), ())
    assert ("source 'wheels'" in result.warnings["source_failed"], result.status.restarts) == (
        True,
        0,
    )
    assert np.isfinite(result.recording.table).all()
    assert result.worst_after(3.0)[1] < 0.05


def test_a_first_stop_after_long_dead_reckoning_holds_though_the_heading_is_unknown():
    go = ground.between(0.0, 100.0)
    true = ground.drive(106.0, lambda t: np.maximum(go(t), t < 50.0), lambda t: 0.02 * go(t))
    flight = replace(true, **{k: getattr(true, k)[::5] for k in ("stamps_ns", "gyro", "accel")})
    result = fly(
        flight, [], events=arrivals(flight, [], wheels=ground.wheels(true, scale=1.0)[::5])
    )
    assert np.ptp(result.recording.columns("px")[-200:], axis=0).max() < 0.01
    assert result.status.sources["standstill"].rejections < 5
    assert result.status.gyro_bias[2] == pytest.approx(ground.GYRO_BIAS[2], abs=6e-4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"linear": (np.nan, 0.0, 0.0)}, "invalid_wheels"),
        ({"variances": (1e6, 0.0, 0.0)}, "wheels_unmeasured"),
        ({"variances": (-1.0, 0.0, 0.0)}, "wheels_unmeasured"),
        ({"stamp_ns": 5}, "wheels_untimely"),
    ],
)
def test_wheels_of_no_use_are_dropped_and_the_cause_is_said(change, cause):
    flight = ground.roaming(1.0)
    estimator = fly(flight, ground.landmarks(flight)).estimator
    estimator.add_wheels(replace(ground.wheels(flight)[-1], **change))
    assert estimator.status().drops == {cause: 1}
    with pytest.raises(InputError, match="three numbers"):
        estimator.add_wheels(WheelSample(1, (1.0,), (0.0, 0.0, 0.0)))


def test_wheels_and_an_imu_alone_dead_reckon_and_a_stop_gives_the_gyros_bias():
    go = ground.between(5.0, 25.0)
    flight = ground.drive(25.0, go, lambda t: 0.2 * go(t) * np.sin(0.4 * t))
    events = arrivals(flight, [], wheels=ground.wheels(flight, scale=1.0))
    result = fly(flight, [], events=events, align=True)
    assert result.position_error() < 0.05
    assert result.recording.columns("bgx")[-1, 2] == pytest.approx(ground.GYRO_BIAS[2], abs=5e-4)


def test_a_robot_whose_wheels_rest_holds_its_pose_in_the_dark_and_then_drives_on():
    go = lambda t: 0.6 * (ground.between(1.0, 7.0)(t) + ground.between(20.0, 26.0)(t))  # noqa: E731
    flight = ground.drive(26.0, go, lambda t: 0.3 * go(t))
    result = driven(flight, ground.wheels(flight), ((8.0, 26.0),))
    seconds, path = result.comparison.seconds, result.comparison.estimate
    parked = (seconds > 9.0) & (seconds < 19.5)
    assert np.ptp(path.positions[parked], axis=0).max() < 1e-3
    assert result.comparison.worst(parked)[0] < 0.5
    assert result.worst_after(20.0)[1] < 0.08


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_lift_is_ridden_though_the_wheels_rest(sign):
    flight = ground.drive(18.0, climb=lambda t: sign * ground.between(6.0, 14.0, 1.5)(t))
    samples = ground.wheels(flight)
    assert max(ever_still(flight, ground.landmarks(flight, ((4.0, 18.0),)), samples)) < 0.1
    assert driven(flight, samples, ((4.0, 18.0),)).worst_after(15.0)[1] < 0.7


def test_a_lifts_gentle_start_is_not_taken_for_the_accelerometers_bias():
    flight = ground.drive(28.0, climb=ground.between(16.0, 24.0, 2.5), seed=2)
    assert driven(flight, ground.wheels(flight), ((4.0, 28.0),)).worst_after(25.0)[1] < 0.1


def test_the_scenes_of_a_cruise_do_give_a_standstill_at_rest():
    flight = ground.drive(8.0)
    assert ever_still(flight, ground.among_people(flight, 1.0, 0))
    assert ever_still(flight, [], ground.wheels(flight))


@pytest.mark.parametrize("speed", [0.02, 0.3])
def test_a_steady_cruise_is_no_standstill(speed):
    flight = ground.drive(8.0, lambda t: np.full_like(t, speed))
    assert not ever_still(flight, list(uniform_frames(flight)))
    assert not ever_still(flight, ground.among_people(flight, 1.0, 0))
    assert not ever_still(flight, [], ground.wheels(flight))


def test_a_hover_is_no_standstill():
    sway = np.array([[0.0, 0.0, 1.0], [0.02, 0.02, 0.01], [1.1, 0.9, 1.4], [0.0, 1.0, 2.0]])
    flight = simulated_flight(
        8.0, imperfection=0.35, path=sway, angles=sway * [[0], [0.5], [2], [1]]
    )
    assert not ever_still(flight, list(stereo_frames(flight)))


@pytest.mark.parametrize(("speed", "on_them"), [(1.4, 6), (1.4, 100), (0.2, 100), (0.03, 60)])
def test_a_parked_robot_stays_while_people_pass(speed, on_them):
    flight = ground.drive(12.0)
    result = fly(flight, ground.among_people(flight, speed, on_them, (3.0, 8.0)))
    path = result.recording.trajectory
    assert np.linalg.norm(path.positions[400:] - path.positions[400], axis=1).max() < 0.03
    assert np.degrees(max(rot.angle_between(path.q_xyzw[400], q) for q in path.q_xyzw[400:])) < 0.5
    assert result.status.drops["moving_point"] >= on_them // 2


@pytest.mark.parametrize("speed", [0.1, 0.5, 1.5])
def test_a_parked_robot_stays_while_someone_hides_the_whole_scene(speed):
    flight = ground.drive(12.0)
    path = fly(
        flight, ground.among_people(flight, speed, 80, (3.0,), hides=True)
    ).recording.trajectory
    assert np.linalg.norm(path.positions[400:] - path.positions[400], axis=1).max() < 0.03


def test_a_driving_robot_follows_the_wall_and_not_the_larger_crowd():
    flight = ground.drive(10.0, lambda t: 0.15 * np.sin(t), lambda t: 0.1 * np.sin(1.3 * t))
    result = fly(flight, ground.among_people(flight, 0.8, 100, (4.0,)), align=True)
    assert result.worst_after(2.0)[1] < 0.05


@EITHER
@pytest.mark.parametrize("frames_spoilt", [1, 40])
def test_placed_landmarks_that_jump_do_not_take_the_pose_along(estimator, frames_spoilt):
    flight, frames = scene(8.0, "stereo", imperfection=0.35)
    frames, jump = list(without_map(frames)), Pose(rot.exp((0.0, 0.5, 0.0)), (0.3, 0.0, 0.0))
    for index in range(120, 120 + frames_spoilt):
        turn = rot.to_matrix(jump.q_xyzw)
        points, spreads = jump.apply(frames[index].points), frames[index].covariances
        frames[index] = replace(frames[index], points=points, covariances=turn @ spreads @ turn.T)
    path = fly(flight, frames, estimator=estimator).recording.trajectory
    steps = np.linalg.norm(rot.turns_between(path.q_xyzw[400:-1], path.q_xyzw[401:]), axis=1)
    assert np.degrees(steps.max()) < 2.0


def test_what_a_standstill_took_from_a_gentle_start_is_given_back():
    flight = ground.drive(10.0, climb=lambda t: 0.6 * ground.between(5.0, 20.0, 2.0)(t))
    result = driven(flight, ground.wheels(flight), ((3.0, 10.0),))
    assert result.worst_after(9.0)[1] < 0.1


def test_a_default_source_that_goes_on_failing_restarts_the_filter_and_stays_on(monkeypatch):
    flight, rows = ground.roaming(4.0), WheelModel.rows

    def fail_at_first(model, state, *more):
        return rows(model, state, *more) if state.stamp_ns > flight.stamps_ns[60] else 1 / 0

    monkeypatch.setattr(WheelModel, "rows", fail_at_first)
    result = driven(flight, ground.wheels(flight), ())
    assert ("breakdown" in result.warnings, result.status.sources["wheels"].state) == (
        True,
        "fused",
    )


def test_a_standstill_ends_once_the_wheels_have_fallen_silent():
    flight = ground.drive(8.0, ground.between(5.0, 9.0))
    events = arrivals(flight, [], wheels=ground.wheels(flight)[:120])
    result = fly(flight, None, events=events, odom_frame="odom", publish_odom_tf=True)
    assert result.recording.local.positions[-1, 0] == pytest.approx(2.5, abs=0.5)


def test_wheels_start_the_filter_at_the_speed_of_a_highway():
    flight = ground.drive(4.0, lambda t: np.full_like(t, 30.0))
    events = arrivals(flight, [], wheels=ground.wheels(flight, scale=1.0))
    result = fly(flight, None, events=events)
    assert np.abs(result.comparison.velocity[result.comparison.seconds > 1.0]).max() < 0.5
