from types import SimpleNamespace as Message

import numpy as np
import pytest

from support.cameras import camera, tagged_dataset, textured_wall

# isort: split
from se23_estimator import InputError
from se23_estimator.messages import image as images
from se23_estimator.messages.image import grey_pixels
from se23_estimator.vision.mono import MonoFrontEnd
from se23_estimator.vision.opencv import distorted
from se23_estimator.vision.settings import MonoSettings

PLAIN = camera([0.0] * 5)


def test_corners_are_tracked_as_unit_rays_under_the_same_ids():
    front_end = MonoFrontEnd(PLAIN, MonoSettings(max_features=60))
    first, second = (front_end.process(k, textured_wall(9.0 * k)) for k in (1, 2))
    _, before, after = np.intersect1d(first.ids, second.ids, return_indices=True)
    old, new = (e[:, :2] / e[:, 2:] for e in (first.points[before], second.points[after]))
    assert len(before) > 45
    assert np.allclose(np.linalg.norm(second.points, axis=1), 1.0)
    assert np.median(new - old, axis=0) == pytest.approx((-9.0 / 450.0, 0.0), abs=2e-4)
    assert second.ray_stddevs == pytest.approx(0.5 / 450.0)
    assert second.rows[after] == pytest.approx(450.0 * new[:, 1] / 480.0, abs=0.01)


def test_the_lens_is_taken_out_of_the_rays():
    bent, picture = camera(), textured_wall(0.0)
    plain, rays = (
        MonoFrontEnd(e, MonoSettings()).process(1, picture).points for e in (PLAIN, bent)
    )
    pixels = 450.0 * plain[:, :2] / plain[:, 2:] + (320.0, 240.0)
    assert np.allclose(distorted(bent, rays[:, :2] / rays[:, 2:]), pixels, atol=0.02)


def test_a_blank_picture_is_named_and_tracking_goes_on_after_it():
    front_end = MonoFrontEnd(PLAIN, MonoSettings())
    first = front_end.process(1, textured_wall(0.0))
    assert not len(front_end.process(2, np.full((480, 640), 128, np.uint8)).ids)
    assert "no_texture" in front_end.warnings
    assert front_end.process(3, textured_wall(0.0)).ids.min() > first.ids.max()
    assert not front_end.warnings


def test_a_picture_of_another_size_is_refused():
    with pytest.raises(InputError, match="640"):
        MonoFrontEnd(PLAIN, MonoSettings()).process(1, np.zeros((240, 320), np.uint8))


@pytest.mark.parametrize(
    ("encoding", "kind", "channels"),
    [("rgb16", "<u2", 3), ("bgr16", "<u2", 3), ("rgba16", "<u2", 4), ("8UC4", "u1", 4)],
)
def test_deep_and_generic_colour_pictures_are_taken(encoding, kind, channels):
    grey = textured_wall(0.0)
    pixels = np.repeat(grey[..., None].astype(kind) * (257 if "16" in encoding else 1), channels, 2)
    data = np.frombuffer(pixels.astype(kind).tobytes(), np.uint8)
    image = Message(
        width=640, height=480, step=len(data) // 480, encoding=encoding, is_bigendian=0, data=data
    )
    assert np.abs(grey_pixels(image).astype(int) - grey).max() <= 1


def test_tags_and_tracks_come_from_one_decoding_of_each_picture(se23, bags, tmp_path, monkeypatch):
    _, dataset, tag_map = tagged_dataset(tmp_path / "room", 2.5)
    bag, decoded = tmp_path / "bag", []
    assert se23("convert", dataset, bag, "--features", "none", "--images")[0] == 0
    monkeypatch.setattr(images, "grey_pixels", lambda e: decoded.append(1) or grey_pixels(e))
    flags = "--mono", "--tag-map", tag_map, "--no-report"
    assert se23("run", bag, *flags, "--out", tmp_path / "out")[0] == 0
    summary = bags.summary(tmp_path / "out")
    assert len(decoded) == len(bags.read(bag, "/cam0/image_raw"))
    assert summary["errors_whole_flight"]["position_m"] < 0.04
    (sensor,) = summary["calibration"].values()
    assert sensor["noise_scale"].keys() == {"tags", "rays"}


def test_without_pictures_or_a_calibration_it_says_which_is_missing(refusal, bags, tmp_path):
    from support.flights import OPTICAL, scene

    flight, frames = scene(1.0)
    mounts = {"imu0": flight.base_T_imu, "camera": OPTICAL}
    shots = [(int(flight.stamps_ns[5]), textured_wall(0.0))]
    streams = {"/camera/image_raw/compressed": ("camera", None, shots)}
    blind = bags.write(tmp_path / "blind", flight, frames)
    lensless = bags.write_pictures(tmp_path / "lensless", flight, streams, mounts)
    assert "lacks pictures" in refusal("run", blind, "--mono", "--out", tmp_path / "a")
    assert "camera_info" in refusal("run", lensless, "--mono", "--out", tmp_path / "b")


@pytest.mark.long
def test_the_real_pictures_of_one_camera_give_the_path(se23, bags, data, tmp_path):
    bag, out = tmp_path / "bag", tmp_path / "out"
    assert (
        se23("convert", data / "euroc/MH_01_easy_6s", bag, "--features", "none", "--images")[0] == 0
    )
    flags = "--mono", "--image-topic", "/cam0/image_raw", "--no-report"
    assert se23("run", bag, *flags, "--out", out)[0] == 0
    summary = bags.summary(out)
    assert summary["aligned"]
    assert summary["errors_whole_flight"]["position_m"] < 0.025
