"""Real receivers, radios and compasses."""

import numpy as np
import pytest

from se23_estimator import Config

LEVEL, UP = slice(2), slice(2, 3)


@pytest.fixture
def run(data, bags):
    from scenes import outdoors

    def outcome(name):
        folder = data / "recordings" / name
        return outdoors.outcome(folder, Config().updated(outdoors.settings_for(folder)))

    return outcome


def test_a_walk_on_rtk(run):
    result = run("boulder_walk")
    assert result.rms(LEVEL, 20.0) < 0.03
    assert (np.median(result.bound("bound_h")) < 0.4, result.outside("bound_h", LEVEL)) == (
        True,
        0.0,
    )
    assert "feature_noise" not in result.run.estimator.health.messages


def test_two_radios_among_eight_anchors(run):
    result = run("starloc_uwb")
    assert (result.rms(LEVEL) < 0.1, result.rms(UP) < 0.3, result.nees < 2.0) == (True, True, True)
    assert result.degrees(UP, 20.0) < 6.0
    assert result.outside("bound_p", slice(3)) == 0.0
