import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from scenes.faults import with_blackout
from se23_estimator import Config, Estimator
from se23_estimator.core.ekf.covariance import Covariance
from se23_estimator.core.fusion.context import ImuStatistics
from se23_estimator.core.fusion.history import Step
from se23_estimator.core.fusion.starting import started_at
from se23_estimator.core.report.output import Output
from se23_estimator.evaluation.replay import arrivals, feed
from support import matrices as m
from support.flights import (
    OPTICAL,
    UPSIDE_DOWN,
    both_estimators,
    fly,
    scene,
    seen_from,
    with_imu_at,
)


@both_estimators
def test_sensors_anywhere_on_the_body_give_the_motion_of_the_base(estimator):
    flight, frames = scene(12.0)
    result = fly(with_imu_at(flight, UPSIDE_DOWN), seen_from(frames, OPTICAL), estimator=estimator)
    errors = result.comparison.rms(6.0)
    assert errors["attitude_deg"] < 0.2
    assert errors["position_m"] < 0.015
    assert errors["velocity_m_s"] < 0.06


def test_covariances_of_the_base_equal_finite_differences():
    random = np.random.default_rng(0)
    nav, reading, root = (
        m.random_navigation(random),
        (0.5, -1.0, 2.0, 0.0, 0.0, 9.0),
        random.normal(size=(15, 15)),
    )

    def estimate(error):
        moved = m.perturbed(nav, error)
        now, output = started_at(0, moved.pose, Config(), moved.velocity), Output(True)
        covariance = Covariance(now.state.covariance.layout, np.pad(root @ root.T, (0, 2)))
        state = now.state._replace(covariance=covariance, gyro_bias=tuple(error[9:12]))
        output.imu_T_base = UPSIDE_DOWN
        step = Step(0, reading, moved, now._replace(state=state), ImuStatistics())
        return output.estimate_at(step, 0.0)

    centre = estimate(np.zeros(15))

    def outputs(error):
        e = estimate(error)
        turn = (Rotation.from_quat(e.q_xyzw) * Rotation.from_quat(centre.q_xyzw).inv()).as_rotvec()
        return np.r_[e.position, turn, e.velocity, e.body_velocity, e.angular_velocity]

    spread = m.jacobian(outputs, 15) @ root
    assert np.allclose(centre.covariance, spread[:9] @ spread[:9].T, atol=1e-5)
    assert np.allclose(centre.twist_covariance, spread[9:] @ spread[9:].T, atol=1e-5)


def test_the_batched_table_holds_the_numbers_of_the_single_estimate():
    flight, frames = scene(2.0)
    result = fly(with_imu_at(flight, UPSIDE_DOWN), frames)
    last = result.estimator.estimate()
    stddevs = np.sqrt(last.covariance.diagonal())
    expected = np.r_[
        last.position,
        last.q_xyzw,
        last.velocity,
        stddevs,
        last.gyro_bias,
        last.accel_bias,
        last.sigma,
        last.position_bound,
        last.attitude_bound,
        last.horizontal_bound,
        last.vertical_bound,
    ]
    assert result.recording.table[-1] == pytest.approx(expected)


@both_estimators
def test_the_interpolated_covariance_is_within_a_percent_of_the_exact_one(estimator):
    flight, frames = scene(6.0)
    flight, seen = with_imu_at(flight, UPSIDE_DOWN), with_blackout(flight, frames, 3.0, 5.0)
    engine, ratios = Estimator(Config(estimator=estimator), base_T_imu=UPSIDE_DOWN), []
    for event in arrivals(flight, seen):
        feed(engine, [event])
        exact, cheap = engine.estimate(), engine.interpolated_estimate()
        if exact is not None and event.stamp_ns > frames[20].stamp_ns:
            assert (cheap.position, cheap.q_xyzw) == (exact.position, exact.q_xyzw)
            stddevs = (
                np.sqrt(np.r_[each.covariance.diagonal(), each.twist_covariance.diagonal()])
                for each in (cheap, exact)
            )
            ratios.append([*np.divide(*stddevs), cheap.position_bound / exact.position_bound])
    assert 0.99 < np.min(ratios) < np.max(ratios) < 1.01
