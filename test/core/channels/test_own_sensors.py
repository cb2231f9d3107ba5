"""Sensors in the plain form, as a user writes them."""

from typing import ClassVar

import numpy as np
import pytest

from scenes import ground
from scenes.named import entries, mounted
from scenes.own_sensors import ANCHORS, ANTENNA, Uwb, pressures, ranges, stamped
from se23_estimator import Config, Estimator, InputError, Pose, Sensor, Unknown
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.made_features import truth_at_frames, uniform_frames
from support import sources
from support.flights import OPTICAL, lively_flight
from support.sources import fly_with, outside, placed

FLIGHT = lively_flight(10.0)
FRAMES = list(uniform_frames(FLIGHT))
UWB = entries(uwb="scenes.own_sensors:Uwb") | mounted("uwb", ANTENNA)


@pytest.fixture
def own(monkeypatch):
    """Return what makes a class importable, and gives the parameters of a source `mine` of it."""

    def entry(kind):
        monkeypatch.setattr(sources, "Mine", kind, raising=False)
        return entries(mine="support.sources:Mine")

    return entry


@pytest.fixture
def depth(own):
    namespace = {}
    exec(sources.of_the_manual("python"), namespace)
    return own(namespace["Depth"]) | mounted("mine", ANTENNA)


def test_ranges_alone_start_the_filter_and_their_bad_anchor_is_left_out_and_named():
    flight = placed(FLIGHT, 2.5, (2.0, -1.0, 0.0))
    result = fly_with(flight, [], {"uwb": ranges(flight)}, UWB)
    assert (result.position_error(5.0) < 0.08, outside(result)) == (True, 0.0)
    assert result.comparison.rms(8.0)["attitude_deg"] < 5.0
    assert "source 'uwb': its value at index 3 " in result.status.warnings["source_outliers"]
    assert (result.status.state, result.status.trusted) == ("tracking", True)
    assert result.status.sources["uwb"].rejections == 0


def test_noise_that_is_declared_too_small_is_learnt():
    result = fly_with(FLIGHT, FRAMES, {"uwb": ranges(FLIGHT, bad=0.0, stddev=0.4)}, UWB)
    assert result.status.sources["uwb"].noise_scale == pytest.approx(8.0, rel=0.25)
    assert "of source 'uwb' are" in result.warnings["feature_noise"]


def test_late_messages_give_what_timely_ones_do_and_their_clock_is_calibrated():
    late = [stamped(e.stamp_ns + 60_000_000, position=e.position) for e in ranges(FLIGHT)]
    ends = [fly_with(FLIGHT, FRAMES, {"uwb": late[:-5]}, UWB, s).estimator for s in (0.0, 0.2)]
    assert np.allclose(*(each.estimate().position for each in ends), atol=1e-4)
    assert ends[1].calibration().sources["uwb"].time_offset == pytest.approx(-0.06, abs=0.02)


def test_what_read_keeps_is_what_predict_sees_even_after_a_rewind(own):
    class OneRange(Sensor):
        message_type = "sensor_msgs/Range"

        def read(self, message):
            self.anchor = ANCHORS[message.anchor]
            return message.range, 0.05**2

        def predict(self, at):
            return np.linalg.norm(self.anchor - at.position)

    single = [
        stamped(each.stamp_ns, anchor=index, range=value)
        for each in ranges(FLIGHT, Pose())[:50]
        for index, value in enumerate(each.position)
    ]
    result = fly_with(lively_flight(5.0), FRAMES[:20], {"mine": single}, own(OneRange), 0.02)
    assert (result.position_error(3.0) < 0.1, "source_outliers" in result.warnings) == (True, True)


def test_a_depth_sensor_finds_its_offset_and_holds_the_height_in_the_dark(depth):
    streams = {"mine": pressures(FLIGHT)}
    result = fly_with(FLIGHT, FRAMES[:80], streams, depth)
    offset = result.estimator.calibration().sources["mine"].unknowns["offset"]
    assert abs(offset.value[0] - 0.15) < min(0.04, 3.0 * offset.stddev[0])
    assert np.abs(result.comparison.position[800:, 2]).max() < 0.06
    assert ("coasting" in result.status.warnings, outside(result)) == (True, 0.0)


def test_a_first_depth_moves_dead_reckoning_there_and_not_the_local_pose(depth):
    flight = placed(ground.roaming(8.0), 0.0, (0.0, 0.0, -12.0))
    streams = {"mine": pressures(flight, offset=0.0)[40:], "wheels": ground.wheels(flight)}
    result = fly_with(flight, [], streams, depth | {"odom_frame": "odom", "publish_odom_tf": True})
    assert result.estimator.estimate().position[2] == pytest.approx(-12.0, abs=0.1)
    assert np.abs(result.recording.local.positions[:, 2]).max() < 0.1


def test_a_compass_turns_dead_reckoning_to_its_heading_across_the_wrap(own):
    class Compass(Sensor):
        message_type = "sensor_msgs/msg/Imu"

        def read(self, message):
            return [message.yaw], [0.02**2]

        def predict(self, at):
            return [np.arctan2(at.rotation[1, 0], at.rotation[0, 0])]

        def residual(self, value, predicted):
            return (value - predicted + np.pi) % (2.0 * np.pi) - np.pi

    flight = placed(ground.drive(8.0, ground.between(0.0, 9.0), lambda t: 0.1 + 0.0 * t), 2.7)
    truth = truth_at_frames(flight, 10.0)
    yaws = 2.0 * np.arctan2(truth.q_xyzw[:, 2], truth.q_xyzw[:, 3])
    rows = zip(truth.stamps_ns.tolist(), np.angle(np.exp(1j * yaws)), strict=True)
    streams = {"mine": [stamped(at, yaw=yaw) for at, yaw in rows], "wheels": ground.wheels(flight)}
    result = fly_with(flight, [], streams, own(Compass))
    assert (result.worst_after(2.0)[0] < 4.0, result.status.sources["mine"].rejections) == (True, 0)


@pytest.mark.parametrize("is_analytic", [False, True])
def test_a_velocity_in_its_own_axes_carries_a_blackout_and_a_bias_that_walks_is_followed(
    own, is_analytic
):
    class Doppler(Sensor):
        message_type = "geometry_msgs/msg/TwistStamped"
        unknowns: ClassVar = {"bias": Unknown(0.001, size=3, walk=0.01)}

        def read(self, message):
            return message.velocity, 0.01**2

        def predict(self, at):
            return at.rotation.T @ at.velocity + at.unknowns["bias"]

        def jacobian(self, at):
            turn = at.rotation.T @ rot.skew(at.velocity)
            given = {"velocity": at.rotation.T, "rotation": turn, "bias": np.eye(3)}
            return given if is_analytic else None

    path = FLIGHT.truth.carrying(OPTICAL)
    velocities = np.gradient(path.positions, 0.005, axis=0)
    own_axes = np.einsum("nji,nj->ni", rot.matrices_of(path.q_xyzw), velocities)
    own_axes[:, 0] += np.minimum(np.arange(len(path)) * 5e-5, 0.04)
    rows = zip(path.stamps_ns.tolist()[10::20], own_axes[10::20], strict=True)
    streams = {"mine": [stamped(at, velocity=each) for at, each in rows]}
    result = fly_with(FLIGHT, FRAMES[:130], streams, own(Doppler) | mounted("mine", OPTICAL))
    bias = result.estimator.calibration().sources["mine"].unknowns["bias"].value
    assert (result.worst_after(6.5)[1] < 0.08, abs(bias[0] - 0.04) < 0.015) == (True, True)


@pytest.mark.parametrize("relocalises", [False, True])
def test_ranges_that_jump_are_followed_at_once_only_if_their_sensor_may_jump(
    relocalises, monkeypatch
):
    monkeypatch.setattr(Uwb, "relocalises", relocalises)
    moved = placed(FLIGHT, 0.0, (3.0, 0.0, 0.0))
    stream = ranges(FLIGHT, bad=0.0)[:50] + ranges(moved, bad=0.0)[50:]
    result = fly_with(moved, FRAMES[:40], {"uwb": stream}, UWB)
    errors, bounds = result.comparison.position, result.recording.columns("bound_p", 1)[:, 0]
    assert (result.worst_after(7.0)[1] < 0.3) == relocalises
    assert (np.linalg.norm(errors, axis=1) < bounds)[1010:].all()


def test_a_source_that_contradicts_the_landmarks_does_not_overrule_them_and_is_named(depth):
    result = fly_with(FLIGHT, FRAMES, {"mine": pressures(FLIGHT, offset=8.0)[20:]}, depth)
    assert result.position_error() < 0.02
    assert "source 'mine'" in result.status.warnings["source_rejected"]


@pytest.mark.parametrize(
    ("method", "fault", "said"),
    [
        ("read", lambda *_: 1 / 0, "ZeroDivisionError"),
        ("read", lambda *_: Config(rate=-1.0), "InputError"),
        ("read", lambda *_: ([1.0, 2.0], np.eye(3)), "covariance of shape"),
        ("predict", lambda *_: {}["anchor"], "KeyError"),
        ("predict", lambda *_: [np.nan] * 8, "NaN"),
        ("predict", lambda *_: [1.0], "8 numbers and predict 1"),
    ],
)
def test_a_sensor_that_raises_is_switched_off_by_name_and_the_rest_goes_on(
    own, method, fault, said
):
    flight = lively_flight(2.0)
    settings, stream = own(type("Faulty", (Uwb,), {method: fault})), ranges(flight)
    result, alone = (fly_with(flight, FRAMES[:40], {"mine": s}, settings) for s in (stream, []))
    message = result.status.warnings["source_failed"]
    assert (message.startswith("source 'mine': switched off"), said in message) == (True, True)
    assert (result.status.sources["mine"].state, result.status.drops["source_failed"]) == (
        "failed",
        3,
    )
    assert np.allclose(
        result.estimator.estimate().position, alone.estimator.estimate().position, atol=1e-3
    )
    result.estimator.configure({"sources.mine.enabled": True})
    assert result.estimator.status().sources["mine"].state != "failed"


def test_a_value_that_is_nan_is_left_out_and_the_others_are_fused():
    stream = ranges(FLIGHT)[:20]
    for each in stream:
        each.position[3] = np.nan
    stream[5].position[:] = np.nan
    status = fly_with(lively_flight(2.0), FRAMES[:40], {"uwb": stream}, UWB).status
    assert (status.sources["uwb"].dof, status.drops) == (7.0, {"invalid_sample": 1})


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"message_type": "Range"}, "message_type"),
        ({"predict": Sensor.predict}, "needs a method predict"),
        ({"unknowns": {"bias": 0.1}}, "must be an Unknown"),
        ({"unknowns": {"topic": Unknown(1.0)}}, "rename it"),
        ({"provides": ["depth"]}, "provides takes"),
        ({"__init__": lambda _: 1 / 0}, "ZeroDivisionError"),
    ],
)
def test_a_class_that_is_declared_wrongly_is_refused_with_the_sources_name(own, fields, said):
    with pytest.raises(InputError, match=f"source 'mine': .*{said}"):
        Estimator(Config().updated(own(type("Faulty", (Uwb,), fields))))


def test_one_axis_of_a_position_is_no_outlier_where_nothing_else_measures_it(own):
    class Position(Sensor):
        message_type, relocalises = "geometry_msgs/msg/PointStamped", True

        def read(self, message):
            return message.point, 0.02**2

        def predict(self, at):
            return at.position

    flight = ground.roaming(8.0)
    moved = placed(flight, 0.0, (2.0, 0.0, 0.0))
    points = [*flight.truth.positions[:800:20], *moved.truth.positions[800::20]]
    stream = [
        stamped(at, point=p) for at, p in zip(flight.stamps_ns[::20].tolist(), points, strict=True)
    ]
    streams = {"mine": stream, "wheels": ground.wheels(flight)}
    assert (
        fly_with(moved, ground.landmarks(flight)[:20], streams, own(Position)).worst_after(6.0)[1]
        < 0.3
    )


def test_ranges_start_the_filter_at_speed():
    flight = ground.drive(1.0, lambda t: np.full_like(t, 6.0))
    result = fly_with(flight, [], {"uwb": ranges(flight, bad=0.0)[1:]}, UWB)
    assert result.worst_after(0.6)[1] < 0.6


def test_the_bound_covers_a_bias_that_averaging_hides(own):
    flight = ground.drive(8.0)
    truth = truth_at_frames(flight, 50.0)
    stream = [stamped(at, point=(0.3, 0.0, 0.0)) for at in truth.stamps_ns.tolist()]
    fields = {"read": lambda _, m: (m.point, 0.1**2), "predict": lambda _, at: at.position}
    settings = own(type("Position", (Uwb,), {**fields, "calibrates": ()})) | {"init": "configured"}
    result = fly_with(flight, [], {"mine": stream, "wheels": ground.wheels(flight)}, settings)
    assert (result.position_error() > 0.25, outside(result)) == (True, 0.0)
