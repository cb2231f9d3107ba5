import numpy as np
import pytest

from scenes import one_tag
from se23_estimator.evaluation.recording import consistency, integrity
from support.flights import fly_among


def assert_prompt_and_honest(scene, result):
    assert result.recording.stamps_ns[0] - scene.flight.stamps_ns[0] < 0.1e9
    assert (consistency(result.recording, result.comparison, 0.0) < 4.0).all()
    assert integrity(result.recording, result.comparison)[0] == 0.0


@pytest.mark.parametrize(("distance", "seed"), [(3.0, 2), (4.0, 3), (4.0, 2), (7.0, 1)])
@pytest.mark.parametrize("has_wheels", [True, False])
@pytest.mark.long
def test_parked_before_one_small_tag_the_covariance_covers_both_poses(distance, seed, has_wheels):
    scene = one_tag.parked(distance, seed, 5.0)
    result = fly_among(scene if has_wheels else scene.on_wheels(()))
    assert_prompt_and_honest(scene, result)
    assert "ambiguous_pose" in result.warnings


@pytest.mark.parametrize("seed", [0, 5])
@pytest.mark.long
def test_docking_to_one_small_tag_ends_within_3_cm(seed):
    scene = one_tag.docking(seed)
    result = fly_among(scene)
    assert_prompt_and_honest(scene, result)
    assert np.linalg.norm(result.comparison.position[-1]) < 0.03
    assert (result.status.state, result.status.relocalisations) == ("tracking", 0)
    assert "ambiguous_pose" not in result.status.warnings


def test_one_tag_does_not_show_the_maps_tilt_which_stays_put():
    result = fly_among(one_tag.docking(701))
    assert result.estimator.calibration().map_tilt_deg < 1e-6
    assert result.worst_after(28.0)[1] < 0.03
