"""A gyro at 50 Hz on a rig that trembles at 5 Hz."""

import numpy as np
import pytest

from scenes.ordinary import ordinary_robot
from se23_estimator import Config, Pose
from se23_estimator.core.ekf.propagation import ProcessNoise
from se23_estimator.core.fusion.context import ImuStatistics
from se23_estimator.core.fusion.filter import Filter
from se23_estimator.core.fusion.history import Event, History
from se23_estimator.core.fusion.result import Result
from se23_estimator.core.fusion.starting import started_at
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.evaluation.recording import consistency
from se23_estimator.sensors.standstill import StandstillModel
from se23_estimator.survey.inertial import Imu, Path
from support.flights import fly_among

AMPLITUDE, RATE = 0.01, 2.0 * np.pi * 5.0
SAMPLES, MIDWAY = np.arange(101) * 0.02, np.arange(5, 95) * 0.02 + 0.01
READINGS = np.outer(AMPLITUDE * RATE * np.cos(RATE * SAMPLES), np.eye(6)[2]) + 9.81 * np.eye(6)[5]


def share_of_tremor(yaws, seconds):
    terms = np.array([np.sin(RATE * seconds), np.cos(RATE * seconds), np.ones(len(seconds))])
    return np.linalg.lstsq(terms.T, yaws, rcond=None)[0][0] / AMPLITUDE


class Watching(Filter):
    def apply(self, snapshot, parts, imu, config):
        return snapshot, Result()


@pytest.mark.parametrize("seconds", [SAMPLES[5:95], MIDWAY], ids=["at samples", "between them"])
def test_the_prediction_keeps_a_tremor_whole(seconds):
    config, imu = Config(), ImuStatistics()
    history = History(config, Watching())
    history.start(0, tuple(READINGS[0]), started_at(0, Pose(), config), imu)
    history.add(
        *(Event(round(1e9 * each), [(StandstillModel("still"), None)], 0) for each in seconds)
    )
    for at, reading in zip(SAMPLES[1:], READINGS[1:], strict=True):
        history.add_sample(round(1e9 * at), tuple(reading), imu)
    yaws = [rot.log(each.after.state.navigation.q_xyzw)[2] for each in history.outcomes]
    assert share_of_tremor(yaws, seconds) == pytest.approx(1.0, abs=0.01)


def test_the_survey_keeps_a_tremor_whole():
    zeros = np.zeros((2, 3))
    imu, yaws = Imu(SAMPLES, READINGS, ProcessNoise(1e-6, 1e-4), 9.81), []
    for end_s in MIDWAY:
        times = np.array([0.0, end_s])
        path = Path(times, np.array([Pose().q_xyzw] * 2), zeros, zeros, np.zeros((2, 6)))
        *_, (_, end) = imu._integrate(path)
        yaws.append(2.0 * np.arcsin(end.q_xyzw[2].item()))
    assert share_of_tremor(yaws, MIDWAY) == pytest.approx(1.0, abs=0.01)


def test_a_tremor_is_not_taken_for_a_lever():
    result = fly_among(ordinary_robot(3015, 22.0).scene)
    assert result.position_error(10.0) < 0.025
    assert consistency(result.recording, result.comparison)[1] < 3.0
    assert "mount_differs" not in result.warnings
