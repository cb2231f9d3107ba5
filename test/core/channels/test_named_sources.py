"""Any number of sources, each with its own name, calibration, clock, timeout and switch."""

from dataclasses import replace

import numpy as np
import pytest

from scenes import ground
from scenes.named import entries
from scenes.poses import measured
from se23_estimator import Config, Estimator, InputError, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.made_features import uniform_frames
from support.flights import lively_flight
from support.sources import fly_with

DRIVE = ground.roaming(20.0)
SIDEWAYS = Pose(rot.exp((0.0, 0.0, np.pi / 2)), (0.3, 0.0, 0.0))
TWO = entries(base="wheels", flow="wheels")
SHORT = ground.roaming(6.0)


def test_two_sources_of_wheels_have_a_scale_each_and_a_warning_names_the_right_one():
    streams = {
        "base": ground.wheels(DRIVE, scale=1.02),
        "flow": ground.wheels(DRIVE, scale=0.93, base_T_wheels=SIDEWAYS, seed=1),
    }
    result = fly_with(DRIVE, ground.landmarks(DRIVE, ((14.0, 20.0),)), streams, TWO)
    found = result.estimator.calibration()
    scales = [found.sources[name].unknowns["scale"].value[0] for name in streams]
    assert scales == pytest.approx([1.02, 0.93], rel=0.005)
    assert found.parameters["sources.flow.scale"] == pytest.approx(0.93, rel=0.005)
    assert result.worst_after(14.0)[1] < 0.04
    assert [
        "'base'" in result.warnings["wheel_scale"],
        "'flow'" in result.warnings["wheel_scale"],
    ] == [False, True]


def test_one_source_that_rests_beside_one_that_moves_is_no_standstill():
    flight = ground.drive(6.0, lambda t: np.full_like(t, 0.012))
    moving = ground.wheels(flight, scale=1.0)
    dead = [replace(each, linear=rot.ZERO, angular=rot.ZERO) for each in moving]
    result = fly_with(flight, [], {"base": moving, "flow": dead}, TWO)
    assert "standstill" not in result.status.sources


def test_a_source_is_switched_off_and_on_while_running():
    fused = {}

    def switch(estimator, stamp_ns):
        for index, enabled in ((400, False), (800, True)):
            if stamp_ns == SHORT.stamps_ns[index] and index not in fused:
                fused[index] = estimator.status().sources["base"]
                estimator.configure({"sources.base.enabled": enabled})

    streams = {"base": ground.wheels(SHORT)}
    result = fly_with(SHORT, ground.landmarks(SHORT), streams, entries(base="wheels"), each=switch)
    assert (fused[800].state, fused[800].fused - fused[400].fused <= 1) == ("off", True)
    assert result.status.sources["base"].fused > fused[800].fused + 30
    assert "wheels_silent" not in result.warnings


def test_each_source_has_its_own_timeout_and_clock():
    twists = ground.wheels(SHORT)
    ahead = [replace(each, stamp_ns=each.stamp_ns + 50 * 10**9) for each in twists]
    settings = TWO | {"sources.base.timeout": 1.0, "sources.flow.time_offset": -50.0}
    estimator = fly_with(
        SHORT, [], {"base": twists[:200]}, settings | {"sources.flow.timeout": 9}
    ).estimator
    assert estimator.status().warnings["wheels_silent"].startswith("source 'base': no wheel")
    assert "flow" not in estimator.status().warnings["wheels_silent"]
    for name in ("flow", "base"):
        estimator.add(name, ahead[-1])
    assert estimator.status().drops == {"wheels_untimely": 1}
    assert "source 'base'" in estimator.status().warnings["wheels_untimely"]


def test_stamps_that_fall_behind_after_they_have_agreed_are_put_down_to_overload():
    twists = ground.wheels(SHORT)
    estimator = fly_with(SHORT, [], {"wheels": twists[:200]}, {}).estimator
    estimator.add_wheels(twists[200])
    message = estimator.status().warnings["wheels_untimely"]
    assert ("overloaded" in message, "time_offset" in message) == (True, False)


def test_poses_and_landmarks_in_one_frame_have_a_clock_each():
    flight = lively_flight(10.0)
    frames = [replace(each, sensor="camera") for each in uniform_frames(flight)]
    poses = measured(flight, 20.0, mount=frames[0].base_T_sensor)
    late = [replace(e, stamp_ns=e.stamp_ns + 40_000_000, sensor="camera") for e in poses]
    result = fly_with(flight, frames, {"pose": late}, {})
    offsets = {name: s.time_offset for name, s in result.estimator.calibration().sensors.items()}
    assert offsets == pytest.approx({"camera": 0.0, "poses of camera": -0.04}, abs=0.004)
    assert "feature_noise" not in result.warnings


def test_a_source_may_have_the_name_of_a_default_one():
    result = fly_with(SHORT, [], {"wheels": ground.wheels(SHORT)}, entries(wheels="wheels"))
    result.estimator.add_wheels(ground.wheels(SHORT)[-1])
    assert result.estimator.channels["default_wheels"].samples == 1
    assert result.status.sources["wheels"].fused > 50


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        (entries(gps="wheel"), "source 'gps': its type 'wheel' is unknown; .*wheels"),
        (entries(gps="nowhere.gps:Gps"), "source 'gps': .*cannot be imported .*'nowhere'"),
        (entries(gps="scenes.own_sensors:Gps"), "source 'gps': .*named 'Gps'; it has Uwb"),
        (entries(gps="floor"), "source 'gps': the type floor takes no entry"),
        ({"sources.gps.topic": "/fix"}, "source 'gps': it needs a type"),
        ({"sources.gps": "/fix"}, "sources.NAME.type"),
        (TWO | {"sources.base.scael": 1}, "source 'base': .*did you mean sources.base.scale"),
        (TWO | {"sources.base.scale": 0}, "sources.base.scale must be from"),
        (TWO | {"sources.base.enabled": "maybe"}, "sources.base.enabled must be true or false"),
        ({"source.gps.type": "pose"}, "did you mean sources.gps.type"),
        ({"publish_odom_tf": True}, "needs odom_frame"),
    ],
)
def test_a_wrong_entry_is_refused_with_its_name_and_the_cause(settings, said):
    with pytest.raises(InputError, match=said):
        Estimator(Config().updated(settings))


@pytest.mark.parametrize(
    "change", [entries(more="pose"), {"sources.base.scale": 2}, {"sources.base.topic": "/a"}]
)
def test_a_refused_change_leaves_every_source_as_it_was(change):
    estimator = Estimator(Config().updated(TWO))
    with pytest.raises(InputError, match="cannot change while running"):
        estimator.configure({"sources.flow.enabled": False, **change})
    assert estimator.config == Config().updated(TWO)
    assert estimator.status().sources["flow"].state == "waiting"


def test_an_unknown_source_is_an_error():
    with pytest.raises(InputError, match="did you mean flow"):
        Estimator(Config().updated(TWO)).add("flwo", None)
