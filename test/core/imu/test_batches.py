from dataclasses import replace

import numpy as np
import pytest

from scenes.tag_scene import in_batches
from se23_estimator.core.imu.batches import Restamper
from support.flights import fly, lively_flight, scene

MS = 1_000_000


def restamped(stamps_ns):
    restamper = Restamper()
    return np.array([restamper.stamp_of(at, (n,)) for n, at in enumerate(stamps_ns.tolist())])


def on_arrival(true_ns, period_ms, apart_ms, jitter_ms):
    batches = true_ns // (period_ms * MS) + 1
    late_ms = np.random.default_rng(0).uniform(0.0, jitter_ms, batches.max() + 1)[batches]
    places = np.arange(len(batches)) - batches.searchsorted(batches)
    return np.round((batches * period_ms + late_ms + places * apart_ms) * MS).astype(np.int64)


@pytest.mark.parametrize(
    ("rate", "batching"),
    [(200, (20, 0, 0)), (200, (50, 0.1, 4)), (150, (10, 0, 0)), (1000, (100, 0.02, 5)),
     (100, (50, 1, 2))],
)  # fmt: skip
def test_batches_are_spread_at_the_sensors_own_rate(rate, batching):
    true_ns = np.round(np.arange(10 * rate) * 1e9 / rate).astype(np.int64)
    found = restamped(on_arrival(true_ns, *batching))[2 * rate :]
    assert np.diff(found).min() > 0.8e9 / rate
    assert np.std(found - true_ns[2 * rate :]) < MS


def test_a_batch_that_is_lost_leaves_a_gap_and_no_lag():
    true_ns = np.delete(np.arange(2000) * 5 * MS, slice(1000, 1020))
    lags = restamped(on_arrival(true_ns, 50, 0, 0)) - true_ns
    assert np.ptp(np.r_[lags[900:1000], lags[1010:]]) < MS


@pytest.mark.parametrize("period_ms", [0.25, 1, 5])
def test_true_stamps_pass_unchanged_through_jitter_and_gaps(period_ms):
    random = np.random.default_rng(0)
    steps = period_ms * MS * random.uniform(0.6, 1.4, 4000)
    steps[::40] *= random.uniform(6.0, 30.0, 100)
    stamps_ns = steps.cumsum().astype(np.int64)
    assert (restamped(stamps_ns) == stamps_ns).all()


def test_bursts_with_lost_samples_between_them_keep_their_stamps():
    stamps_ns = on_arrival(np.arange(2000) * 5 * MS, 50, 0.1, 0)
    restamper, rates = Restamper(), np.sin(stamps_ns * 5e-9).tolist()
    found = [restamper.stamp_of(at, (w,)) for at, w in zip(stamps_ns.tolist(), rates, strict=True)]
    assert found == stamps_ns.tolist()


def test_an_imu_that_is_mostly_gaps_shows_no_extrinsics():
    flight = lively_flight(3.0)
    is_kept = np.arange(len(flight.stamps_ns)) % 20 < 8
    fields = {key: getattr(flight, key)[is_kept] for key in ("stamps_ns", "gyro", "accel")}
    results = (fly(each, []) for each in (flight, replace(flight, **fields)))
    whole, gappy = (each.estimator.history.steps[-1].imu.excitation.hidden for each in results)
    assert (whole is None or whole.shape[1] < 6, gappy.shape[1]) == (True, 6)


def test_a_flight_with_equal_stamps_loses_no_more_than_its_first_samples():
    flight, frames = scene(8.0)
    result = fly(in_batches(flight, 0.02), frames)
    assert result.status.drops["imu_out_of_order"] < 15
    assert result.warnings.keys() == {"imu_batched"}
    assert result.position_error() < 1.1 * fly(flight, frames).position_error()
