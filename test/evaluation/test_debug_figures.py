"""The report says which source failed, when and where."""

import numpy as np
import pytest

pytest.importorskip("rosbags", reason="rosbags is not installed")

from scenes import ground, instruments
from scenes.named import entries
from se23_estimator import Config
from se23_estimator.core.geometry.geodesy import Datum
from se23_estimator.evaluation.debug_figures import debug_figures, residual_figures
from se23_estimator.evaluation.offline import run_bag
from se23_estimator.evaluation.source_log import Fate, Samples
from support import robots
from support.robots import FLIGHT
from support.sources import anchors_file, as_messages, as_odometry

ZERO_NS = int(FLIGHT.stamps_ns[0])
METRES_NORTH = 3.0


def seconds_of(message):
    return (message.stamp_ns - ZERO_NS) * 1e-9


def settings(**sources):
    given = {f"sources.{name}.topic": topic for name, (_, topic) in sources.items()}
    return entries(**{name: kind for name, (kind, _) in sources.items()}) | given


@pytest.fixture(scope="module")
def run(bags, tmp_path_factory):
    """The fixes are 3 m off from 7 to 8.5 s, and the wheels are silent from 3 to 5 s."""
    fixes = [
        instruments.changed(each, latitude=each.latitude + METRES_NORTH / 111_200.0)
        if 7.0 <= seconds_of(each) < 8.5
        else each
        for each in robots.FIXES
    ]
    wheels = [each for each in ground.wheels(FLIGHT) if not 3.0 <= seconds_of(each) < 5.0]
    extra = [*as_messages("/fix", "sensor_msgs/NavSatFix", fixes), *as_odometry("/odom", wheels)]
    bag = robots.write(bags, tmp_path_factory.mktemp("run") / "bag", extra)
    given = settings(gps=("gnss", "/fix"), base=("wheels", "/odom"))
    return run_bag(bag, Config().updated({**given, "datum": instruments.DATUM}))


def faults_of(run, name):
    episodes = run.recorder.sources.samples(ZERO_NS)[name].episodes(10.0)
    return [each for each in episodes if each.fate is not Fate.FUSED]


def test_each_sources_fault_is_logged_at_its_time(run):
    ((fate, *span),), ((other, *gap),) = faults_of(run, "gps"), faults_of(run, "base")
    assert (fate, other) == (Fate.GATED, Fate.SILENT)
    assert [*span, *gap] == pytest.approx([7.0, 8.5, 3.0, 5.0], abs=0.25)


def test_the_fixes_are_where_the_receiver_put_them(run):
    rows = run.recorder.sources.fixes()["gps"]
    told = [
        Datum(*instruments.DATUM).to_map(e.latitude, e.longitude, e.altitude) for e in robots.FIXES
    ]
    rows[rows[:, 3] == 0.0, 1] -= METRES_NORTH
    assert 3 <= (rows[:, 3] == 0.0).sum() < len(rows) / 4
    assert np.linalg.norm(rows[:, None, :3] - told, axis=2).min(axis=1).max() < 0.02


def test_the_view_from_above_has_equal_axes_and_points_at_the_place(run):
    (_, above), (_, timeline) = debug_figures(run, run.comparison)
    (axes,) = above.axes
    assert axes.get_aspect() == 1.0
    (label,) = (each for each in axes.texts if each.get_text().startswith("gps gated"))
    true = FLIGHT.truth.at(np.array([ZERO_NS + 7_000_000_000]))[1].positions[0]
    assert label.xy == pytest.approx(true[:2], abs=0.3)
    rows = [each.get_text() for each in timeline.axes[0].get_yticklabels()]
    assert {"gps", "base", "pose not trusted"} <= set(rows)
    assert {f"warning {cause}" for cause in run.estimator.health.messages} <= set(rows)


def test_gated_residuals_are_drawn_above_the_gate_and_fused_ones_below(run):
    ((_, figure),) = residual_figures(run)
    (axes,) = (each for each in figure.axes if each.get_title("left") == "gps")
    fused, gated, _ = (np.array(line.get_ydata()) for line in axes.lines)
    assert fused.max() < 1.0 < gated.min()


def test_anchors_are_drawn_with_their_ids(bags, tmp_path):
    given = settings(uwb=("range", "/uwb")) | {"sources.uwb.anchors": str(anchors_file(tmp_path))}
    run = run_bag(robots.write(bags, tmp_path / "bag", robots.ranges()), Config().updated(given))
    (axes,) = next(debug_figures(run, None))[1].axes
    (anchors,) = (line for line in axes.lines if line.get_label() == "anchors")
    assert len(anchors.get_xdata()) == sum(each.get_text().isdigit() for each in axes.texts) == 8


def test_a_source_with_one_sample_is_then_silent():
    samples = Samples(*np.array([[2.0, Fate.FUSED, 1.0, 1.0, 0.01]]).T)
    assert samples.episodes(10.0) == [(Fate.FUSED, 2.0, 2.0), (Fate.SILENT, 2.0, 10.0)]


def test_the_end_of_a_standstill_is_drawn_as_no_fault(run):
    assert "standstill" in run.recorder.sources.samples(ZERO_NS)
    (axes,) = next(debug_figures(run, None))[1].axes
    assert sorted(each.get_text().split()[0] for each in axes.texts) == ["base", "gps"]
