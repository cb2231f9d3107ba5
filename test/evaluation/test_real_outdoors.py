"""Real receivers, radios and compasses."""

import numpy as np
import pytest

from scenes.named import entries
from se23_estimator import Config
from se23_estimator.core.headers import stamp_of

LEVEL, UP = slice(2), slice(2, 3)


@pytest.fixture
def run(data, bags):
    from scenes import outdoors

    def outcome(name):
        folder = data / "recordings" / name
        return outdoors.outcome(folder, Config().updated(outdoors.settings_for(folder)))

    return outcome


@pytest.mark.long
def test_a_walk_on_rtk(run):
    result = run("boulder_walk")
    assert result.rms(LEVEL, 20.0) < 0.03
    assert (np.median(result.bound("bound_h")) < 0.4, result.outside("bound_h", LEVEL)) == (
        True,
        0.0,
    )
    assert "feature_noise" not in result.run.estimator.health.messages


@pytest.mark.long
def test_two_radios_among_eight_anchors(run):
    result = run("starloc_uwb")
    assert (result.rms(LEVEL) < 0.1, result.rms(UP) < 0.3, result.nees < 2.0) == (True, True, True)
    assert result.degrees(UP, 20.0) < 6.0
    assert result.outside("bound_p", slice(3)) == 0.0


@pytest.mark.long
def test_a_skidding_husky_with_no_tf_stays_near_fixes_that_wander(data, bags):
    from se23_estimator.datasets.bag_reader import Bag
    from se23_estimator.evaluation.offline import run_bag

    path, topic = data / "bags/husky.bag", "/husky_velocity_controller/odom"
    settings = entries(fix="gnss", base="wheels") | {"sources.base.topic": topic}
    run = run_bag(path, Config().updated(settings))
    with Bag(path) as bag:
        fixes = [bag.decode(raw, kind) for (_, kind), _, raw in bag.read(["/fix"])]
    covered, ours = run.recording.trajectory.at(np.array([stamp_of(each) for each in fixes]))
    datum = run.estimator.datum()
    apart = (
        np.array([datum.to_map(e.latitude, e.longitude, e.altitude) for e in fixes])[covered]
        - ours.positions
    )
    assert (np.sqrt((apart**2).mean(axis=0)) < (1.5, 1.5, 4.5)).all()
    assert run.estimator.health.diagnosis is None
