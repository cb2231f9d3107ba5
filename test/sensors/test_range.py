"""Ranges to anchors."""

import numpy as np
import pytest

from scenes.instruments import changed, radio_ranges
from scenes.named import entries
from se23_estimator import Config, Estimator, InputError
from support.flights import lively_flight
from support.sources import anchors_file, fly_with, outside, placed, rms

FLIGHT = placed(lively_flight(15.0), 2.5, (2.0, -1.0, 0.0))
BIASES = np.array([0.1, 0.3, 0.2, 0.15, 0.25, 0.1, 0.3, 0.2])


@pytest.fixture
def uwb(tmp_path):
    return entries(uwb="range") | {"sources.uwb.anchors": anchors_file(tmp_path)}


def test_ranges_alone_start_the_filter_and_their_biases_are_found(uwb):
    result = fly_with(FLIGHT, [], {"uwb": radio_ranges(FLIGHT, BIASES)}, uwb)
    assert (rms(result, after_s=5.0) < 0.12, outside(result)) == (True, 0.0)
    unknowns = result.estimator.calibration().sources["uwb"].unknowns
    assert unknowns["common_bias"].value[0] == pytest.approx(BIASES.mean(), abs=0.05)
    assert np.corrcoef(unknowns["bias"].value, BIASES)[0, 1] > 0.5
    assert result.status.state == "tracking"


def test_a_blocked_line_of_sight_does_not_pass_for_bias_or_noise(uwb):
    result = fly_with(FLIGHT, [], {"uwb": radio_ranges(FLIGHT, 0.0 * BIASES, 0.3)}, uwb)
    found = result.estimator.calibration().sources["uwb"]
    assert (rms(result, after_s=5.0) < 0.1, outside(result)) == (True, 0.0)
    assert abs(found.unknowns["common_bias"].value[0]) < 0.05


def test_a_bad_anchor_and_an_unknown_one_are_named_and_no_echo_is_no_range(uwb):
    given = radio_ranges(FLIGHT, -1.5 * np.eye(8)[3])
    given += [changed(each, topic="/uwb/a99") for each in given[::80]]
    given += [changed(each, range=np.inf) for each in given[:800:9]]
    result = fly_with(FLIGHT, [], {"uwb": given}, uwb)
    assert "anchor 3" in result.warnings["source_outliers"]
    assert "'/uwb/a99'" in result.warnings["unknown_anchor"]
    assert rms(result, after_s=5.0) < 0.15


@pytest.mark.parametrize(("path", "words"), [("", "set sources.uwb.anchors"), ("no.csv", "no.csv")])
def test_a_source_without_its_anchors_is_refused_by_name(path, words):
    with pytest.raises(InputError, match=f"source 'uwb'.*{words}"):
        Estimator(Config().updated(entries(uwb="range") | {"sources.uwb.anchors": path}))
