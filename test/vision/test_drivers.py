"""Cameras as their drivers publish them."""

import tarfile
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from support.cameras import (
    K,
    camchain,
    camera,
    cv2,
    plain_camera,
    require,
    textured_wall,
    write_camera,
)

# isort: split
from scenes.tag_room import TagRenderer, tags_on_walls
from se23_estimator import InputError, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.asl import read_flight
from se23_estimator.datasets.made_features import room_of
from se23_estimator.datasets.pictures import read_pictures, read_rig
from se23_estimator.datasets.simulated import simulated_flight
from se23_estimator.datasets.source import Source
from se23_estimator.datasets.trajectory import Trajectory
from se23_estimator.evaluation.errors import compare
from se23_estimator.files.tag_maps import tag_map_as_yaml
from se23_estimator.maps.tags import Tag
from se23_estimator.messages.cameras import cameras_of
from se23_estimator.messages.image import grey_pixels
from se23_estimator.vision.camera import camera_from_info
from se23_estimator.vision.camera_files import load_cameras
from se23_estimator.vision.opencv import distorted, rectifying_maps
from se23_estimator.vision.settings import StereoSettings, TagSettings
from se23_estimator.vision.stereo import StereoFrontEnd
from se23_estimator.vision.tag_corners import TagDetector
from se23_estimator.vision.tag_finders import picture_of
from se23_estimator.vision.tags import Detections, TagFrontEnd
from support.flights import OPTICAL, write_asl

TAG = Tag(0.3, Pose((1.0, 0.0, 0.0, 0.0), (0.7, 0.4, 1.8)))
TRUE_CORNERS = TAG.corners[:, :2] / TAG.corners[:, 2:]


def info_of(lens, binning=0, roi=(0, 0, 0, 0)):
    region = SimpleNamespace(
        **dict(zip(("x_offset", "y_offset", "width", "height"), roi, strict=True))
    )
    figures = {name: getattr(lens, name).ravel() for name in "dkrp"}
    size = {"width": lens.width, "height": lens.height, "binning_x": binning, "binning_y": binning}
    return SimpleNamespace(distortion_model=lens.model, roi=region, **size, **figures)


def pixels_off(lens, picture):
    (corners,) = TagDetector(lens, TagSettings()).detect(picture).corners
    return 450.0 * np.abs(corners - TRUE_CORNERS).max()


@pytest.mark.parametrize(
    ("topic", "pictures"),
    [("/cam/image_rect_color/compressed", "auto"), ("/cam/image", "rectified")],
)
def test_rectified_pictures_take_p_and_are_not_undistorted_twice(topic, pictures):
    p = np.array([[400.0, 0, 330.0, 0], [0, 400.0, 235.0, 0], [0, 0, 1, 0]])
    lens = replace(camera(), p=p, r=rot.to_matrix(rot.exp((0.01, 0.02, 0.0))))
    raw = TagRenderer(lens, {1: TAG}).render([Pose()])
    (chosen,) = cameras_of([topic], [info_of(lens)], [], TagSettings(pictures=pictures))
    assert pixels_off(chosen, cv2.remap(raw, *rectifying_maps(lens), cv2.INTER_LINEAR)) < 0.4
    assert (
        pixels_off(cameras_of(["/direct/image"], [info_of(lens)], [], TagSettings())[0], raw) < 0.3
    )


def test_binning_and_a_region_of_interest_are_taken():
    whole = TagRenderer(camera(), {1: TAG}).render([Pose()])
    binned = cv2.resize(whole[160:460, 240:620], (190, 150), interpolation=cv2.INTER_AREA)
    assert pixels_off(camera_from_info(info_of(camera(), 2, (240, 160, 380, 300))), binned) < 0.4


@pytest.mark.parametrize("encoding", ["uyvy", "yuyv", "jpeg", "png", "png of 12 bits"])
def test_packed_and_compressed_pictures_give_their_grey(encoding):
    grey = textured_wall(0.0)
    if encoding in ("uyvy", "yuyv"):
        pairs = np.dstack([np.full_like(grey, 128), grey])[..., :: 1 if encoding == "uyvy" else -1]
        size = {"width": 640, "height": 480, "step": 1280}
        image = SimpleNamespace(encoding=encoding, data=pairs.tobytes(), **size)
    else:
        deep = grey.astype(np.uint16) << 4 if "bits" in encoding else grey
        image = SimpleNamespace(
            format=encoding, data=cv2.imencode(f".{encoding.split()[0]}", deep)[1]
        )
    assert np.abs(grey_pixels(image) - grey.astype(float)).mean() < 1.0
    with pytest.raises(InputError, match="not a readable picture"):
        grey_pixels(SimpleNamespace(format="jpeg", data=b"no picture"))


@pytest.mark.parametrize(
    ("left", "right", "in_tf", "given"),
    [
        (0, -0.1, None, 0),
        (-0.1, 0, None, 0),
        (0.1, 0, None, 0),
        (0, 0, 0.1, 0),
        (0, 7.0, None, 0.1),
    ],
)
def test_a_baseline_is_taken_wherever_the_driver_has_put_it(left, right, in_tf, given):
    lenses = [camera((0.0,) * 5, baseline=each) for each in (left, right)]
    between = in_tf and Pose(position=(in_tf, 0.0, 0.0))
    front_end = StereoFrontEnd(*lenses, StereoSettings(baseline=given), between)
    points = front_end.process(1, textured_wall(0.0), textured_wall(15.0)).points
    assert np.median(points[:, 2]) == pytest.approx(3.0, rel=0.01)
    front_end.process(0, textured_wall(15.0), textured_wall(0.0))
    assert "swap" in front_end.warnings["cameras_swapped"]


def test_a_ros_camera_file_and_a_camchain_give_the_same_lens(tmp_path):
    (tmp_path / "ost.yaml").write_text(
        "image_width: 640\nimage_height: 480\ndistortion_model: plumb_bob\n"
        f"camera_matrix: {{rows: 3, cols: 3, data: {K.ravel().tolist()}}}\n"
        "distortion_coefficients: {rows: 1, cols: 5, data: [-0.2, 0.05, 0, 0, 0]}\n"
    )
    (tmp_path / "chain.yaml").write_text(camchain({"cam0": (camera(), OPTICAL)}, 0.004))
    ros, kalibr = load_cameras([tmp_path / "ost.yaml", tmp_path / "chain.yaml"])
    assert np.allclose(ros.camera.k, kalibr.camera.k)
    assert np.allclose(ros.camera.d, kalibr.camera.d)
    assert np.allclose(kalibr.imu_T_camera.position, OPTICAL.position)
    assert kalibr.time_offset == 0.004
    (tmp_path / "chain.yaml").write_text("cam0: {camera_model: omni}")
    with pytest.raises(InputError, match=r"chain.yaml, cam0: camera_model must be pinhole"):
        load_cameras([tmp_path / "chain.yaml"])


def test_kalibrs_grid_is_found_though_its_tags_touch_at_their_corners():
    board = np.full((42, 42), 255, np.uint8)
    for row, column in np.ndindex(4, 4):
        board[13 * row : 13 * row + 3, 13 * column : 13 * column + 3] = 0
    for key, (row, column) in enumerate(np.ndindex(3, 3)):
        board[3 + 13 * row :, 3 + 13 * column :][:10, :10] = picture_of("aprilgrid", key)
    picture = cv2.GaussianBlur(
        np.pad(np.kron(board, np.ones((6, 6), np.uint8)), 30, constant_values=255), (0, 0), 0.8
    )
    found = TagDetector(plain_camera(picture), TagSettings(family="aprilgrid")).detect(picture)
    assert sorted(found.ids) == list(range(9))
    assert np.allclose(found.sides * found.focal, 60.0, atol=0.3)


def test_the_standard_41h12_family_is_found_by_its_own_name():
    require("apriltag3")
    cells = np.pad(drawn_by_apriltag3("tagStandard41h12", 7), 3, constant_values=255)
    picture = cv2.GaussianBlur(np.kron(cells, np.ones((12, 12), np.uint8)), (0, 0), 0.8)
    found = TagDetector(plain_camera(picture), TagSettings(family="tagstandard41h12")).detect(
        picture
    )
    assert found.ids.tolist() == [7]
    assert np.allclose(
        np.diff(found.corners[0, :3], axis=0) * found.focal, 60.0 * np.eye(2), atol=0.3
    )
    with pytest.raises(InputError, match="opencv cannot find"):
        TagDetector(camera(), TagSettings(family="tagstandard41h12", detector="opencv"))


def drawn_by_apriltag3(family, key):
    import ctypes

    import pyapriltags

    class Picture(ctypes.Structure):
        _fields_ = [*((name, ctypes.c_int) for name in "whs"), ("data", ctypes.c_void_p)]

    library = ctypes.CDLL(pyapriltags.Detector().libc._name)
    create, draw = getattr(library, f"{family}_create"), library.apriltag_to_image
    create.restype, draw.restype = ctypes.c_void_p, ctypes.POINTER(Picture)
    drawn = draw(ctypes.c_void_p(create()), key).contents
    pixels = np.frombuffer(ctypes.string_at(drawn.data, drawn.h * drawn.s), np.uint8)
    return pixels.reshape(drawn.h, drawn.s)[:, : drawn.w]


def test_seventy_tags_that_the_map_lacks_give_one_warning_with_their_ids():
    front_end = TagFrontEnd({1: TAG}, TagSettings())
    front_end.process(1, Detections(np.arange(30, 100), np.tile(TRUE_CORNERS, (70, 1, 1)), 450.0))
    assert list(front_end.warnings) == ["unmapped_tags"]
    assert "30-99" in front_end.warnings["unmapped_tags"]


@cache
def tagged_flight():
    flight = simulated_flight(2.0)
    tags = tags_on_walls(*room_of(simulated_flight(4.0).truth), 1.5, 0.35)
    cameras = flight.truth.carrying(OPTICAL)
    return flight, tags, list(TagRenderer(camera(), tags).along(cameras, flight.stamps_ns[::10]))


@pytest.mark.parametrize("calibration", ["camera_info", "camchain"])
def test_a_bag_of_compressed_pictures_on_any_topic_runs(se23, refusal, bags, tmp_path, calibration):
    flight, tags, shots = tagged_flight()
    (tmp_path / "tags.yaml").write_text(tag_map_as_yaml(tags))
    (tmp_path / "chain.yaml").write_text(camchain({"cam0": (camera(), OPTICAL)}))
    streams = {
        "/front/mono/compressed": ("eye", camera() if calibration == "camera_info" else None, shots)
    }
    mounts = {"imu0": Pose(), "eye": OPTICAL} if calibration == "camera_info" else {}
    bag = bags.write_pictures(tmp_path / "bag", flight, streams, mounts)
    arguments = (
        "run",
        bag,
        "--tag-map",
        tmp_path / "tags.yaml",
        "--no-report",
        "--out",
        tmp_path / "out",
    )
    if calibration == "camchain":
        assert "--camera-file" in refusal(*arguments)
        arguments += "--camera-file", tmp_path / "chain.yaml"
    assert se23(*arguments, "-p", "pixel_stddev:=0.4")[0] == 0
    assert bags.summary(tmp_path / "out")["errors_whole_flight"]["position_m"] < 0.03


def test_tum_vis_tar_with_its_camchain_converts(se23, bags, tmp_path):
    flight, tags, shots = tagged_flight()
    root = write_asl(tmp_path / "dataset-room9", flight)
    write_camera(root / "mav0/cam0", camera(), OPTICAL, shots[:10])
    (root / "mav0/cam0/sensor.yaml").unlink()
    (root / "dso").mkdir()
    (root / "dso/camchain.yaml").write_text(camchain({"cam0": (camera(), OPTICAL)}))
    (root / "dso/images").symlink_to("/etc")
    with tarfile.open(tmp_path / "room9.tar", "w") as archive:
        archive.add(root, root.name)
    (tmp_path / "tags.yaml").write_text(tag_map_as_yaml(tags))
    more = "--features", "tags", "--tag-map", tmp_path / "tags.yaml"
    assert se23("convert", tmp_path / "room9.tar", tmp_path / "bag", *more)[0] == 0
    assert min(cloud.width for cloud in bags.read(tmp_path / "bag", "/features")) >= 4


@pytest.mark.long
def test_real_pictures_with_only_a_camchain_give_the_odometry_that_convert_gives(
    se23, bags, data, tmp_path
):
    dataset = data / "euroc/MH_01_easy_6s"
    with Source(dataset) as source:
        flight, rig = read_flight(source), read_rig(source, ["cam0", "cam1"])
        shots = list(read_pictures(source, rig))
    lenses = {name: (lens, rig.mountings[name]) for name, lens in rig.cameras.items()}
    (tmp_path / "chain.yaml").write_text(camchain(lenses))
    streams = {
        f"/{name}/image_raw/compressed": ("", None, [(at, pair[side]) for at, pair in shots])
        for side, name in enumerate(lenses)
    }
    bag, chain = bags.write_pictures(tmp_path / "bag", flight, streams, {}), tmp_path / "chain.yaml"
    assert (
        se23(
            "run", bag, "--stereo", "--camera-file", chain, "--no-report", "--out", tmp_path / "a"
        )[0]
        == 0
    )
    se23("convert", dataset, tmp_path / "converted", "--features", "images")
    se23("run", tmp_path / "converted", "--no-report", "--out", tmp_path / "b")
    tables = (bags.states(tmp_path / name) for name in "ab")
    paths = [
        Trajectory(
            t["t_ns"],
            *(
                np.column_stack([t[k + a] for a in axes])
                for k, axes in (("p", "xyz"), ("q", "xyzw"))
            ),
        )
        for t in tables
    ]
    assert compare(*paths, align=True).rms(0.0)["position_m"] < 0.01


@pytest.mark.parametrize(
    ("model", "d"),
    [
        ("plumb_bob", (-0.2, 0.05, 0.01, -0.02, 0.03)),
        ("rational_polynomial", (0.3, 0.1, 0.01, 0.02, 0, 0.5, 0.1, 0.02)),
    ],
)
def test_distortion_is_opencvs(model, d):
    lens, plane = camera(d, model), np.random.default_rng(0).uniform(-0.6, 0.6, (20, 2))
    rays = np.column_stack([plane, np.ones(20)])
    expected = cv2.projectPoints(rays, np.zeros(3), np.zeros(3), lens.k, lens.d)[0][:, 0]
    assert np.allclose(distorted(lens, plane), expected)


@pytest.mark.parametrize(
    ("model", "given", "meant"),
    [
        ("plumb_bob", [1, 2, 3, 4, 5, 0, 0, 0], ("plumb_bob", [1, 2, 3, 4, 5])),
        ("plumb_bob", [1, 2, 3, 4, 5, 6, 7, 8], ("rational_polynomial", [1, 2, 3, 4, 5, 6, 7, 8])),
        ("equidistant", [1, 2, 0, 0, 3, 4, 0, 0], ("equidistant", [1, 2, 3, 4])),
        ("equidistant", [1, 2, 3, 4, 0, 0, 0, 0], ("equidistant", [1, 2, 3, 4])),
    ],
)
def test_eight_coefficients_are_taken_under_any_model(model, given, meant):
    info = info_of(camera())
    info.distortion_model, info.d = model, given
    lens = camera_from_info(info)
    assert (lens.model, lens.d.tolist()) == meant


@pytest.mark.parametrize(
    ("encoding", "step"), [("nv21", 640), ("nv21", 960), ("bayer_rggb16", 1280)]
)
def test_planar_and_deep_bayer_pictures_give_their_grey(encoding, step):
    grey = cv2.GaussianBlur(textured_wall(0.0), (0, 0), 2.0)
    data = (
        grey.tobytes() + bytes(640 * 240)
        if encoding == "nv21"
        else (grey.astype("<u2") * 257).tobytes()
    )
    size = {"width": 640, "height": 480, "step": step, "is_bigendian": False}
    image = SimpleNamespace(encoding=encoding, data=data, **size)
    assert np.abs(grey_pixels(image) - grey.astype(float)).mean() < 1.0


@pytest.mark.parametrize("kind", ["png", "jpg"])
def test_a_huge_picture_is_refused_by_its_header(kind):
    data = cv2.imencode(f".{kind}", np.zeros((8, 20_000), np.uint8))[1][:400]
    with pytest.raises(InputError, match="20000x8; the limit is 16384"):
        grey_pixels(SimpleNamespace(format=kind, data=data))


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("T_cam_imu: [[1,0,0,0],[0,1,0,0],[0,0,1,0],[0.1,0.2,0.3,1]]", "transposed"),
        ("time_shift_cam_imu: -0.01", "did you mean timeshift_cam_imu"),
        ("T_cam_imu0: [[1,0,0,0],[0,1,0,0],[0,0,1,0],[0,0,0,1]]", "did you mean t_cam_imu"),
        ("", "transposed"),
    ],
)
def test_a_camera_file_that_would_lose_a_value_is_refused(tmp_path, more, cause):
    chain = "intrinsics: [450, 450, 320, 240], resolution: [640, 480], distortion_coeffs: []"
    chain = f"cam0: {{{chain}, {more}}}"
    ros = "image_width: 640\nimage_height: 480\ndistortion_coefficients: []\n"
    ros += f"camera_matrix: {K.T.tolist()}"
    (tmp_path / "c.yaml").write_text(chain if more else ros)
    with pytest.raises(InputError, match=cause):
        load_cameras([tmp_path / "c.yaml"])


def test_a_survey_gives_the_cause_of_pictures_that_it_cannot_use(refusal, bags, tmp_path):
    flight = simulated_flight(1.0)
    streams = {
        "/cam/image/compressed": (
            "cam",
            camera(),
            [(int(flight.stamps_ns[9]), np.zeros((32, 32), np.uint8))],
        )
    }
    bag = bags.write_pictures(tmp_path / "bag", flight, streams, {"imu0": Pose(), "cam": OPTICAL})
    assert "a picture is 32x32" in refusal(
        "survey", bag, "--tag-size", 0.1, "--out", tmp_path / "out"
    )
