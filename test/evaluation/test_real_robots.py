"""Recordings on which the IMU, the landmarks or wheels, and the reference are all real."""

import numpy as np
import pytest

from support.flights import both_estimators


@pytest.fixture(scope="module")
def recordings(bags):
    from scenes import recordings

    return recordings


@pytest.mark.parametrize(
    ("estimator", "declared"), [("ppf", True), ("ppf_kalman", True), ("ppf", False)]
)
@pytest.mark.parametrize("name", ["_s1", "-fast_s2", "-fast_s3"])
@pytest.mark.long
def test_a_hand_held_rig_among_few_rough_landmarks(recordings, data, name, estimator, declared):
    folder, settings = data / f"recordings/starloc_loop-2d{name}", recordings.STARLOC_MAP
    result = recordings.judged_run(
        folder, {**(settings if declared else {}), "estimator": estimator}
    )
    assert result.rms < (1 if declared else 2) * recordings.STARLOC[folder.name]
    assert result.nees < 4.0
    calibration, warnings = result.run.estimator.calibration(), result.run.estimator.health.messages
    (sensor,) = calibration.sensors.values()
    assert sensor.time_offset == pytest.approx(-0.122, abs=0.015)
    assert "map_tilted" not in warnings or calibration.map_tilt_deg < 2.5
    assert "imu_noise" not in warnings
    assert declared or "mount_differs" not in warnings
    if name == "_s1":
        from se23_estimator.evaluation.summary import summarise
        from se23_estimator.evaluation.verdict import verdict_of

        assert verdict_of(result.run, summarise(result.run))[0] == "fair"


@both_estimators
@pytest.mark.parametrize("name", ["turtlebot_16_53_28", "turtlebot_17_30_33"])
@pytest.mark.long
def test_a_turtlebot_follows_its_lidars_path(recordings, data, name, estimator):
    result = recordings.judged_run(data / "recordings" / name, {"estimator": estimator})
    assert result.rms < 0.06
    assert result.height < 0.15
    if name == "turtlebot_17_30_33":
        assert "imu_frozen" in result.run.estimator.health.messages
        assert np.abs(result.run.recording.columns("px")).max() < 3.0


def test_a_real_bases_poses_serve_as_odometry_and_their_mount_is_not_blamed(data, recordings):
    settings = {"sources.base.type": "odometry", "sources.base.topic": "/odom"}
    result = recordings.judged_run(data / "recordings/turtlebot_16_53_28", settings)
    assert (result.rms < 0.06, result.nees < 4.0) == (True, True)
    assert "mount" not in result.run.estimator.calibration().sources["base"].differs
