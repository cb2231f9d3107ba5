from dataclasses import replace
from types import SimpleNamespace as Message

import numpy as np
import pytest

from support.cameras import camera, textured_wall, write_camera

# isort: split
from se23_estimator import InputError, Pose
from se23_estimator.datasets.simulated import simulated_flight
from se23_estimator.messages.image import grey_pixels
from se23_estimator.vision.opencv import as_stereo_pair, distorted, undistorted
from se23_estimator.vision.settings import StereoSettings
from se23_estimator.vision.stereo import StereoFrontEnd
from se23_estimator.vision.triangulation import StereoGeometry
from support.flights import write_asl

LEFT, RIGHT = camera([0.0] * 5), camera([0.0] * 5, baseline=0.1)


def test_a_wall_is_found_at_its_depth_and_tracked_under_the_same_ids():
    front_end = StereoFrontEnd(LEFT, RIGHT, StereoSettings(max_features=60))
    first, second = (
        front_end.process(stamp, textured_wall(shift), textured_wall(shift + 15.0))
        for stamp, shift in ((1, 0.0), (2, 6.0))
    )
    assert 45 <= len(first.ids) <= 60
    assert np.allclose(first.points[:, 2], 3.0, atol=0.05)
    _, before, after = np.intersect1d(first.ids, second.ids, return_indices=True)
    assert len(before) > 40
    assert np.median(second.points[after] - first.points[before], axis=0) == pytest.approx(
        (-0.04, 0.0, 0.0), abs=0.005
    )
    quadrants = {(x > 0, y > 0) for x, y, _ in first.points}
    assert len(quadrants) == 4


@pytest.mark.parametrize(
    "right",
    [
        np.roll(textured_wall(15.0), 4, axis=0),
        textured_wall(15.0)[::-1].copy(),
        np.zeros((480, 640), np.uint8),
    ],
    ids=["off the epipolar line", "another scene", "blank"],
)
def test_false_matches_are_dropped(right):
    frame = StereoFrontEnd(LEFT, RIGHT, StereoSettings()).process(1, textured_wall(0.0), right)
    assert len(frame.ids) <= 3


def test_the_covariance_is_that_of_the_pixel_noise():
    geometry = StereoGeometry(450.0, 320.0, 240.0, 0.1)
    pixels = geometry.project(np.array([[1.0, -0.5, 2.0]]))
    noisy = pixels + np.random.default_rng(0).normal(0.0, 0.2, (20_000, 3))
    whiten = np.linalg.inv(np.linalg.cholesky(geometry.triangulate(pixels, 0.2)[1][0]))
    spread = np.cov(whiten @ geometry.triangulate(noisy, 0.2)[0].T)
    assert np.allclose(spread, np.eye(3), atol=0.05)


@pytest.mark.parametrize("lens", [camera(), camera([0.01, 0.02, 0.0, 0.0], "equidistant")])
def test_rectification_puts_a_point_on_one_row_at_the_right_disparity(lens):
    left_T_right = Pose((0.01, -0.02, 0.005, 0.9997375), (0.1, 0.003, -0.002))
    point, pixels = np.array([[0.4, -0.3, 2.5]]), []
    left, right = as_stereo_pair(lens, lens, left_T_right)
    for each, seen in ((left, point), (right, left_T_right.inverse().apply(point))):
        plane = undistorted(each, distorted(each, seen[:, :2] / seen[:, 2:]))
        ray = each.p[:, :3] @ each.r @ np.append(plane, 1.0)
        pixels.append(ray[:2] / ray[2])
    assert pixels[0][1] == pytest.approx(pixels[1][1], abs=0.01)
    depth = -right.p[0, 3] / (pixels[0][0] - pixels[1][0])
    assert depth == pytest.approx((left.r @ point[0])[2], rel=1e-3)


def test_cameras_that_are_no_stereo_pair_are_refused():
    with pytest.raises(InputError, match="no baseline"):
        StereoFrontEnd(LEFT, LEFT, StereoSettings())
    with pytest.raises(InputError, match="not calibrated"):
        replace(LEFT, k=np.zeros((3, 3)))


@pytest.mark.parametrize(
    ("encoding", "pixel"), [("mono8", [200]), ("bgr8", [200] * 3), ("mono16", [0x80, 0x0C])]
)
def test_images_become_grey_whatever_their_encoding_and_padding(encoding, pixel):
    row = bytes(pixel * 4 + [0, 0])
    image = Message(
        encoding=encoding, width=4, height=2, step=len(row), is_bigendian=0, data=row * 2
    )
    assert np.array_equal(grey_pixels(image), np.full((2, 4), 200))
    image.height = 3
    with pytest.raises(InputError, match="do not add up"):
        grey_pixels(image)


def test_convert_needs_no_truth_and_skips_bad_pictures_with_a_warning(se23, bags, tmp_path):
    flight = replace(simulated_flight(0.3), truth=None)
    root, stamps = write_asl(tmp_path / "sequence", flight) / "mav0", flight.stamps_ns[::10]
    for name, offset, shift in (("cam0", 0.0, 0.0), ("cam1", 0.1, 15.0)):
        shots = [(stamp, textured_wall(shift)) for stamp in stamps]
        write_camera(root / name, LEFT, Pose(position=(offset, 0.0, 0.0)), shots)
    (root / f"cam0/data/{stamps[1]}.png").unlink()
    (root / f"cam1/data/{stamps[3]}.png").write_bytes(b"not a picture")
    options = ["--features", "images", "--images", "-p", "max_features:=30"]
    status, _, warnings = se23("convert", root, tmp_path / "bag", *options)
    assert status == 0
    assert f"{stamps[1]}.png is missing" in warnings
    assert f"{stamps[3]}.png is not a readable picture" in warnings
    assert [20 < each.width <= 30 for each in bags.read(tmp_path / "bag", "/features")] == [
        True
    ] * 4
    assert len(bags.read(tmp_path / "bag", "/cam1/image_raw")) == 4
