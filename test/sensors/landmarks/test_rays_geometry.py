"""The rows of one camera's tracks, against numerical derivatives and exact rays."""

from dataclasses import replace

import numpy as np
import pytest

from se23_estimator.core.config import SensorSettings
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.sensors.landmarks.rays.bearings import DIRECTION, MOST_RAYS, bearings_of
from se23_estimator.sensors.landmarks.rays.triangulation import (
    OPTICS,
    Optics,
    compressed,
    triangulated,
)
from se23_estimator.sensors.landmarks.rays.window import Cameras
from support import matrices as m

RANDOM, CLONES, STDDEV = np.random.default_rng(0), 5, 1e-4
TURNS = RANDOM.normal(0.0, 0.1, (CLONES, 3))
CAMERAS = Cameras(
    rot.matrices_of(rot.exp_each(TURNS)),
    RANDOM.normal(0.0, 0.3, (CLONES, 3)),
    RANDOM.normal(0.0, 1.0, (CLONES, 6)),
)
POINTS = RANDOM.uniform((-2.0, -2.0, 3.0), (2.0, 2.0, 7.0), (6, 3))


def seen(points=POINTS, cameras=CAMERAS):
    ids, stddevs = np.arange(len(points)), np.full(len(points), STDDEV)
    rays = ((points - at) @ turn for turn, at in zip(*cameras[:2], strict=True))
    rows = np.linspace(-0.4, 0.4, len(points))
    return np.stack(
        [bearings_of(ids, e, stddevs, rows, SensorSettings()).sightings for e in rays], 1
    )


def moved(errors):
    turns, moves = np.hsplit(errors.reshape(CLONES, 6), 2)
    attitudes = rot.matrices_of(rot.exp_each(turns)) @ CAMERAS.map_R_camera
    return CAMERAS._replace(map_R_camera=attitudes, positions=CAMERAS.positions + moves)


def test_exact_rays_give_their_points_and_no_residual():
    fits = triangulated(seen(), CAMERAS, Optics(), 1.0)
    assert np.allclose(fits.points, POINTS, atol=1e-4)
    assert np.abs(fits.residuals).max() < 1e-3
    assert (fits.dof == 2 * CLONES - 3).all()


def test_the_jacobian_by_the_clones_and_the_optics_is_right():
    def residuals(errors):
        optics = Optics(-errors[-OPTICS:-1], -errors[-1])
        return triangulated(seen(), moved(-errors[:-OPTICS]), optics, 1.0).residuals.ravel()

    expected = m.jacobian(residuals, 6 * CLONES + OPTICS)
    found = triangulated(seen(), CAMERAS, Optics(), 1.0).jacobians.reshape(expected.shape)
    assert np.allclose(found, expected, atol=1e-4 * np.abs(expected).max())


def test_tracks_show_neither_the_place_nor_the_attitude_nor_the_scale_of_the_window():
    jacobians = triangulated(seen(), CAMERAS, Optics(), 1.0).jacobians[..., :-OPTICS]
    unseen = np.zeros((CLONES, 6, 7))
    unseen[:, :, :6] = np.eye(6)
    unseen[:, 3:, :3], unseen[:, 3:, 6] = -rot.skew(CAMERAS.positions), CAMERAS.positions
    assert np.abs(jacobians @ unseen.reshape(-1, 7)).max() < 1e-6 * np.abs(jacobians).max()


def test_a_point_at_infinity_shows_a_turn_and_hardly_a_move():
    jacobians = triangulated(seen(1e6 * POINTS), CAMERAS, Optics(), 1.0).jacobians
    by_clone = np.abs(jacobians[..., :-OPTICS]).reshape(-1, 6).max(axis=0)
    assert by_clone[3:].max() < 2e-3 * by_clone[:3].max()


def test_one_wild_sighting_is_left_out_of_its_track():
    sightings = seen()
    sightings[0, 1] = seen(POINTS + np.array([0.03, 0.0, 0.0]))[0, 1]
    fits = triangulated(sightings, CAMERAS, Optics(), 1.0)
    assert (fits.is_whole[0], fits.dof[0]) == (True, 2 * (CLONES - 1) - 3)
    assert np.allclose(fits.points[0], POINTS[0], atol=5e-3)


def test_compressed_rows_hold_the_same_information():
    jacobians, residuals = RANDOM.normal(size=(9, 8, 10)), RANDOM.normal(size=(9, 8))
    residual, jacobian = compressed(residuals, jacobians)
    flat = jacobians.reshape(-1, 10)
    assert jacobian.shape == (10, 10)
    assert np.allclose(jacobian.T @ jacobian, flat.T @ flat)
    assert np.allclose(jacobian.T @ residual, flat.T @ residuals.ravel())


def test_a_saved_lens_is_taken_out_of_the_rays():
    lens = replace(SensorSettings(), focal_scale=1.02, centre_xy=(0.01, -0.02), k1=0.03)
    plane = POINTS[:, :2] / POINTS[:, 2:]
    bent = 1.02 * plane * (1.0 + 0.03 * (plane**2).sum(axis=1, keepdims=True)) + (0.01, -0.02)
    rays = np.column_stack([bent, np.ones(len(bent))])
    found = bearings_of(np.arange(6), 7.0 * rays, np.ones(6), None, lens).sightings[:, DIRECTION]
    assert found == pytest.approx(POINTS / np.linalg.norm(POINTS, axis=1, keepdims=True), abs=1e-5)


def test_of_too_many_rays_the_oldest_tracks_are_kept():
    ids = np.arange(1000)[::-1]
    kept = bearings_of(ids, np.ones((1000, 3)), np.ones(1000), None, SensorSettings())
    assert kept.ids.tolist() == list(range(MOST_RAYS))
