from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from scenes import ground, rigs
from scenes.mistakes import MISTAKES, cured, diagnoses_of
from scenes.motions import Motion
from scenes.ordinary import ordinary_robot
from scenes.tag_camera import TagCamera
from scenes.tag_scene import among_tags
from se23_estimator import Estimator, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.flight import Flight
from se23_estimator.datasets.made_features import uniform_frames
from se23_estimator.evaluation.replay import arrivals, feed
from support.flights import fly, fly_among, lively_flight, scene

FLIGHT = lively_flight(10.0)


@cache
def room():
    return among_tags(FLIGHT, TagCamera(), tags=rigs.tag_room(FLIGHT, count=24))


@cache
def clean_error():
    return fly_among(room()).position_error(5.0)


@pytest.mark.parametrize("name", MISTAKES)
@pytest.mark.long
def test_a_mistake_gets_its_one_cause_and_a_cure_that_works(name):
    cause, spoil = MISTAKES[name]
    result = fly_among(wrong := spoil(room()))
    diagnosis = result.status.diagnosis
    assert (diagnosis.cause, result.status.trusted) == (cause, False)
    assert list(result.warnings) == list(result.status.warnings) == [cause]
    if cause not in ("gravity_removed", "unrectified"):
        mended = fly_among(*cured(wrong, diagnosis.message))
        assert (mended.status.diagnosis, mended.status.trusted) == (None, True)
        noise = 2.0 if name == "half the resolution" else 1.0  # Its pixels are twice as large.
        assert mended.position_error(5.0) < 2.0 * noise * clean_error()


@pytest.mark.parametrize(
    ("name", "seed", "seconds"),
    [
        pytest.param("IMU yawed by 45°", 700, 14.0, id="a_drone_that_hardly_leans"),
        pytest.param("accelerometer inverted", 700, 11.0, id="fits_that_jitter"),
        pytest.param("IMU yawed by 45°", 704, 15.0, id="a_gentle_drive"),
        pytest.param("focal length 20% off", 705, 10.0, id="one_flat_wall"),
        pytest.param("half the resolution", 711, 6.0, id="no_axes_fit_well"),
        pytest.param("camera_link", 701, 10.0, id="a_derailed_filter_finds_tags_moved"),
    ],
)
@pytest.mark.long
def test_a_mistake_on_an_ordinary_robot_gets_its_cause_and_no_other(name, seed, seconds):
    cause, spoil = MISTAKES[name]
    said = diagnoses_of(spoil(ordinary_robot(seed, seconds).scene))
    assert [each.cause for _, each in said] == [cause]


def test_a_turn_that_only_the_filter_is_sure_of_is_named_and_stands():
    scene = MISTAKES["IMU yawed by 45°"][1](ordinary_robot(9013, 35.0).scene)
    estimator, events = Estimator(base_T_imu=scene.flight.base_T_imu), scene.events()
    feed(estimator, events[: len(events) * 21 // 35])
    status = estimator.status()
    assert (status.diagnosis.cause, status.trusted) == ("imu_axes", False)


def test_the_first_factor_that_is_named_for_the_gyro_is_right():
    estimator, scene = Estimator(), MISTAKES["gyro halved"][1](ordinary_robot(713, 11.0).scene)
    for event in scene.events():
        feed(estimator, [event])
        if estimator.health.diagnosis:
            break
    assert estimator.health.diagnosis.message.endswith("imu.gyro_scale to 2")


def test_a_cure_that_the_motion_leaves_open_is_said_to_be_so():
    """A drone's accelerometer reads along z alone, so the sign of its x does not show."""
    scene = ordinary_robot(724, 7.0).scene
    flight = replace(scene.flight, gyro=scene.flight.gyro * (-1.0, 1.0, 1.0))
    ((_, diagnosis),) = diagnoses_of(replace(scene, flight=flight))
    assert diagnosis.message.startswith("the sign is wrong of the gyro's x;")
    assert "fits this motion too" in diagnosis.message
    ((_, diagnosis),) = diagnoses_of(MISTAKES["gyro's z inverted"][1](room()))
    assert "fits this motion too" not in diagnosis.message


@pytest.mark.long
def test_a_sign_of_the_accelerometer_that_a_level_drone_leaves_open_is_said_to_be_so():
    scene = MISTAKES["accelerometer inverted"][1](ordinary_robot(9013, 35.0).scene)
    ((_, diagnosis),) = diagnoses_of(scene)
    assert (diagnosis.cause, "fits this motion too" in diagnosis.message) == ("imu_axes", True)


def test_two_inverted_axes_of_the_accelerometer_alone_are_named():
    """That is what is left of three, once a level flight has shown the sign of z."""
    flight = replace(FLIGHT, accel=FLIGHT.accel * (-1.0, -1.0, 1.0))
    ((_, diagnosis),) = diagnoses_of(replace(room(), flight=flight))
    assert diagnosis.message.startswith("the sign is wrong of the accelerometer's x, y;")


def test_a_filter_that_falls_upward_is_no_witness_that_a_tag_was_moved():
    result = fly_among(MISTAKES["accelerometer inverted"][1](ordinary_robot(9012, 35.0).scene))
    assert ("doubled_tag" in result.warnings, "gravity_direction" in result.warnings) == (
        False,
        True,
    )


@pytest.mark.parametrize(("rate", "late_ms"), [(2.5, 250), (3.5, 130)])
def test_late_stamps_in_a_circular_sway_are_no_turn_of_the_imu(rate, late_ms):
    """The gyro's vector goes round at this rate, so the offset looks like 25 degrees or more."""

    def sway(t):
        return Rotation.from_rotvec(
            np.cos(np.outer(t, (rate, rate, 3.1)) - (0, 1.6, 0)) * (0.3, 0.3, 0.12)
        )

    motion = Motion(lambda t: np.zeros((len(t), 3)), sway)
    seconds = np.arange(0.0, 12.0, 0.01)
    truth = motion.truth(seconds)
    flight = Flight("sway", truth.stamps_ns, *motion.readings(seconds), truth=truth)
    frames = [
        replace(e, stamp_ns=e.stamp_ns + late_ms * 10**6) for e in uniform_frames(flight, 10.0)
    ]
    assert "imu_axes" not in fly(flight, frames).warnings


@pytest.mark.parametrize("degrees", [90.0, 180.0])
def test_the_wheels_show_an_imu_that_is_yawed_with_no_camera_at_all(degrees):
    flight = ground.circling(25.0)
    turned = replace(flight, base_T_imu=Pose(rot.exp((0.0, 0.0, np.radians(degrees)))))
    diagnosis = fly(
        turned, [], events=arrivals(flight, [], wheels=ground.wheels(flight))
    ).status.diagnosis
    assert diagnosis.cause == "imu_axes"
    assert "--qz 0.0000 --qw 1.0000" in diagnosis.message
    assert "cannot tell" not in diagnosis.message


def test_without_wheels_it_is_said_that_either_tf_may_be_wrong():
    ((_, diagnosis),) = diagnoses_of(MISTAKES["IMU tipped by 90°"][1](room()))
    assert "cannot tell" in diagnosis.message
    assert diagnosis.message.count("static_transform_publisher") == 2


def test_tracks_with_no_map_show_a_gyro_that_is_halved():
    flight, frames = scene(10.0, "stereo")
    tracks = [replace(each, map_points=None) for each in frames]
    diagnosis = fly(replace(flight, gyro=0.5 * flight.gyro), tracks).status.diagnosis
    assert (diagnosis.cause, diagnosis.message[-19:]) == ("gyro_units", "imu.gyro_scale to 2")


def test_a_diagnosis_ends_when_its_cure_is_applied_while_running():
    estimator, events = Estimator(), MISTAKES["gyro halved"][1](room()).events()
    feed(estimator, events[:1400])
    assert estimator.status().diagnosis.cause == "gyro_units"
    estimator.configure({"imu.gyro_scale": 2.0})
    feed(estimator, events[1400:])
    assert (estimator.status().diagnosis, estimator.status().trusted) == (None, True)


@pytest.mark.parametrize("skipped", [0, 2, 4])
def test_one_id_twice_in_the_picture_is_named_wherever_the_keyframes_fall(skipped):
    scene, key = room(), rigs.most_seen(room().seen)
    seen = [(at, replace(e, ids=np.where(e.ids == key + 1, key, e.ids))) for at, e in scene.seen]
    ((_, diagnosis),) = diagnoses_of(replace(scene, seen=seen[skipped:]))
    assert (diagnosis.cause, f"tag {key} " in diagnosis.message) == ("doubled_tag", True)


@pytest.mark.parametrize("seed", [19, 121, 162])
def test_a_rolling_shutter_among_few_taped_tags_is_no_gross_mistake(seed):
    assert diagnoses_of(ordinary_robot(seed, 8.0).scene) == []


def test_nothing_is_said_of_a_moment_without_tags_or_of_one_g_of_vibration():
    shaking = np.random.default_rng(0).normal(0.0, 9.81 / 3**0.5, FLIGHT.accel.shape)
    seen = [
        (at, e.select(e.ids < 0) if 80 < n < 100 else e) for n, (at, e) in enumerate(room().seen)
    ]
    flight = replace(FLIGHT, accel=FLIGHT.accel + shaking)
    assert fly_among(replace(room(), flight=flight, seen=seen)).warnings == {}


def test_a_gyro_in_degrees_does_not_get_the_wheels_blamed_as_the_turns_ease():
    cause, spoil = MISTAKES["gyro in °/s"]
    said = diagnoses_of(spoil(ordinary_robot(10010, 35.0).scene))
    assert [each.cause for _, each in said] == [cause]
