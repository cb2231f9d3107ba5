import numpy as np
import pytest

from scenes.ordinary import ordinary_robot
from se23_estimator.evaluation.recording import consistency
from support.flights import fly_among


@pytest.mark.parametrize("seed", [9, 13, 23, 15])
def test_an_ordinary_robot_is_within_centimetres_knows_it_and_blames_nothing_right(seed):
    robot = ordinary_robot(seed, 30.0)
    result = fly_among(robot.scene)
    assert result.position_error(10.0) < 0.025
    assert 0.25 < consistency(result.recording, result.comparison)[1] < 3.0
    assert "misplaced_tags" not in result.warnings
    assert "mount_differs" not in result.warnings or "extrinsics" in robot.faults


@pytest.mark.long
def test_a_robot_on_its_axle_finds_its_camera_by_the_wheels():
    """A lever that is left open could explain a camera that is 3 cm too far forward."""
    result = fly_among(ordinary_robot(8024, 25.0).scene)
    late = result.comparison.seconds > 10.0
    assert np.sqrt(np.mean(result.comparison.position[late, :2] ** 2)) < 0.0075
