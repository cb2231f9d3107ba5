import array
import json
import shutil
import signal
import sys
import time

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not available")
pytest.importorskip("tf2_msgs.msg", reason="ROS 2 is not available")

from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, Image, PointCloud2
from std_srvs.srv import Trigger

from scenes import faults, rigs
from se23_estimator import load_config
from se23_estimator.core.headers import stamp_of
from se23_estimator.datasets.asl import read_flight
from se23_estimator.datasets.made_features import room_of
from se23_estimator.datasets.source import Source
from se23_estimator.evaluation.errors import compare
from se23_estimator.evaluation.replay import samples_of
from se23_estimator.files.maps import map_as_csv
from se23_estimator.files.tag_maps import load_tag_map, tag_map_as_yaml
from se23_estimator.ros.loopback import run_through_nodes
from support.flights import OPTICAL, lively_flight, scene, write_asl
from support.manual import blocks
from support.rig import imu_message

SLOWLY = 0.3
"""Keeps the computer's speed out of these tests. The benchmark plays in real time."""


def read(path):
    with Source(path) as source:
        return read_flight(source)


@pytest.mark.long
def test_the_demo_sends_a_cut_of_v1_02_through_the_node_whole(bench, bags, data):
    flight = faults.cut(read(data / "euroc/V1_02_medium"), 0.0, 16.0)
    demo = bench.se23("demo", write_asl(bench.folder / "cut", flight))
    assert demo.popen.wait(180) == 0, demo.log
    summary = json.loads((bench.folder / "out/demo_1/summary.json").read_text())
    assert summary["node"]["imu_samples_used"] == len(flight.stamps_ns)
    for name in ("attitude_deg", "position_m", "velocity_m_s"):
        assert summary["node"]["errors"][name] == pytest.approx(summary["errors"][name], rel=0.1)
    assert "out/demo_1/report.html" in demo.log


@pytest.mark.parametrize("kind", ["ROS 2", "ROS 1"])
def test_play_publishes_a_bag_with_a_clock_and_loops(bench, bags, kind):
    flight, frames = scene(1.5)
    bag = bags.write(bench.folder / "bag", flight, frames)
    bag = bags.as_ros1(bag, bench.folder / "old.bag") if kind == "ROS 1" else bag
    node, clock = bench.filter("use_sim_time:=true", mountings={}), bench.listen(Clock, "/clock")
    player = bench.se23("play", bag, "--loop", "--rate", 2)
    bench.wait(lambda: int(node.status["restarts"]) > 0 and len(clock) > 130)  # Two laps.
    assert player.stop() == 0
    assert {stamp_of(each) for each in node.odometry} <= set(flight.stamps_ns.tolist())
    assert node.odometry
    assert {each.clock.sec for each in clock} == {1_700_000_000, 1_700_000_001}


def test_play_exits_cleanly_when_stopped_just_as_the_bag_ends(bench, bags):
    heard = bench.listen(Clock, "/clock")
    player = bench.se23("play", bags.write(bench.folder / "bag", *scene(0.5)))
    bench.wait(lambda: heard)
    time.sleep(0.75)
    while player.popen.poll() is None:
        player.popen.send_signal(signal.SIGINT)
        time.sleep(0.002)
    assert player.popen.returncode == 0


def test_play_stops_at_sigint_though_a_script_started_it_in_the_background(bench, bags):
    bag = bags.write(bench.folder / "bag", *scene(0.5))
    script = 'trap "" INT; exec "$0" -m se23_estimator play "$1" --loop'
    player = bench.spawn("sh", "-c", script, sys.executable, bag)
    bench.wait(lambda: "Playing" in player.log)
    assert player.stop() == 0


@pytest.mark.long
def test_real_images_through_the_stereo_node_and_the_filter_node(loopback, se23, data, tmp_path):
    pytest.importorskip("cv2", reason="OpenCV is not installed")
    whole, cut = data / "euroc/MH_01_easy_6s", tmp_path / "cut"
    write_asl(cut, faults.cut(read(whole), 0.0, 3.5))
    for camera in ("mav0/cam0", "mav0/cam1"):
        (cut / camera).mkdir()
        (cut / camera / "data").symlink_to(whole / camera / "data")
        shutil.copy(whole / camera / "sensor.yaml", cut / camera)
        rows = (whole / camera / "data.csv").read_text().splitlines(keepends=True)
        (cut / camera / "data.csv").write_text("".join(rows[:61]))
    assert se23("convert", cut, tmp_path / "bag", "--features", "none", "--images")[0] == 0
    node_run = run_through_nodes(tmp_path / "bag", [["stereo-node"]], SLOWLY)
    assert int(node_run.diagnostics["frames_used"]) > 45
    errors = compare(node_run.trajectory, read(whole).truth, align=True).rms(0.0)
    assert errors["position_m"] < 0.015


@pytest.mark.long
def test_real_images_through_the_mono_node_and_the_filter_node(loopback, se23, data, tmp_path):
    pytest.importorskip("cv2", reason="OpenCV is not installed")
    dataset = data / "euroc/MH_01_easy_6s"
    assert se23("convert", dataset, tmp_path / "bag", "--features", "none", "--images")[0] == 0
    node_run = run_through_nodes(tmp_path / "bag", [["mono-node"]], SLOWLY)
    errors = compare(node_run.trajectory, read(dataset).truth, align=True).rms(0.0)
    assert len(node_run.trajectory) > 300
    assert errors["position_m"] < 0.025


def test_the_mono_node_says_what_it_lacks_and_that_it_sheds_pictures(bench):
    pytest.importorskip("cv2", reason="OpenCV is not installed")
    from support.cameras import K, textured_wall

    pictures = bench.node.create_publisher(Image, "/cam0/image_raw", 50)
    infos = bench.node.create_publisher(CameraInfo, "/cam0/camera_info", 5)
    process, clouds = bench.se23("mono-node"), bench.listen(PointCloud2, "/features")
    image = Image(width=640, height=480, step=640, encoding="mono8")
    image.data = array.array("B", textured_wall(0.0).tobytes())
    info = CameraInfo(width=640, height=480, distortion_model="plumb_bob", d=[0.0] * 5, k=K.ravel())
    image.header.frame_id = info.header.frame_id = "camera"

    def said(words, count):
        for _ in range(count):
            image.header.stamp.sec += 1
            pictures.publish(image)
        bench.spin(0.05)
        return words in bench.statuses.get("/se23_mono", {}).get("message", "") + process.log

    bench.wait(lambda: said("/cam0/image_raw", 0))
    bench.wait(lambda: said("/cam0/camera_info", 1))
    bench.wait(lambda: infos.publish(info) or (said("", 1) and clouds))
    assert "ray_stddev" in [each.name for each in clouds[0].fields]
    bench.wait(lambda: said("cannot keep up", 30))
    assert process.stop() == 0


@pytest.mark.long
@pytest.mark.parametrize("node", ["tag-node", "mono-node"])
def test_rendered_tags_through_a_camera_node_and_the_filter_node(loopback, se23, tmp_path, node):
    from support.cameras import tagged_dataset

    flight, dataset, tag_map = tagged_dataset(tmp_path / "room", 4.0)
    assert se23("convert", dataset, tmp_path / "bag", "--features", "none", "--images")[0] == 0
    node_run = run_through_nodes(
        tmp_path / "bag", [[node, "--ros-args", "-p", f"tag_map:={tag_map}"]], SLOWLY
    )
    errors = compare(node_run.trajectory, flight.truth).rms(1.0)
    assert errors["position_m"] < 0.03
    assert errors["attitude_deg"] < 0.5


def test_the_stereo_node_says_what_it_lacks(bench):
    pytest.importorskip("cv2", reason="OpenCV is not installed")
    cameras = [bench.node.create_publisher(Image, f"/cam{i}/image_raw", 5) for i in (0, 1)]
    process, image = bench.se23("stereo-node"), Image()

    def said(words):
        for camera in cameras:
            image.header.stamp.sec += 1
            camera.publish(image)
        return words in bench.statuses.get("/se23_stereo", {}).get("message", "")

    bench.wait(lambda: said("different stamps") and said("/cam1/camera_info"))
    assert process.stop() == 0


def test_the_docs_example_publishes_a_cloud_that_the_filter_localises_on(bench):
    (example,) = blocks("points.md", "python")
    names = {}
    exec(example, names)
    flight, frames = scene(0.1)
    (bench.folder / "map.csv").write_text(map_as_csv(dict(enumerate(frames[0].map_points))))
    node, samples = bench.filter("map_file:=map.csv"), samples_of(flight)
    header = imu_message(samples[0], "camera").header
    node.features.publish(names["feature_cloud"](header, frames[0].ids, frames[0].points))
    node.follow(samples)
    assert np.allclose(node.position, flight.truth.positions[0], atol=0.05)


@pytest.mark.long
def test_detections_live_calibrate_the_node_which_saves_what_it_found(bench, bags):
    pytest.importorskip("apriltag_msgs.msg", reason="apriltag_msgs is not installed")
    from scenes.tag_bags import write_tag_bag

    flight = lively_flight(9.0)
    room, tag_map = rigs.tag_room(flight, count=24), bench.folder / "room.yaml"
    tag_map.write_text(tag_map_as_yaml({**rigs.taped(room), 500: room[0]}))
    bag = write_tag_bag(bench.folder / "bag", flight, rigs.sightings(flight, room), wrong_rig=True)
    node = bench.filter(f"tag_map:={tag_map}", mountings={})
    words = "-p", f"tag_map:={tag_map}", "-p", "detections_topic:=/detections"
    bench.se23("tag-node", "--ros-args", *words)
    bench.wait(lambda: "/se23_tags" in bench.statuses)
    player = bench.se23("play", bag, "--rate", 0.8)
    assert "--child-frame-id camera" in node.says("mount_differs")
    bench.wait(lambda: player.popen.poll() == 0)
    assert float(node.status["calibration.camera.time_offset"]) == pytest.approx(-0.03, abs=2e-3)
    assert float(node.status["map_tilt_deg"]) < 1.0
    for service in ("save_calibration", "save_map"):
        assert bench.call(Trigger, f"/se23_estimator/{service}").success
    assert load_tag_map(bench.folder / "tags.yaml").keys() == {*room, 500}
    saved = bench.folder / "calibration.yaml"
    assert load_config(saved).time_offset_of("camera") == pytest.approx(-0.03, abs=2e-3)
    assert bench.filter(namespace="/next", arguments=("--params-file", saved)).status


@pytest.mark.long
def test_compressed_pictures_and_a_camchain_serve_the_tag_node(loopback, bags, tmp_path):
    from scenes.tag_room import TagRenderer, tags_on_walls
    from support.cameras import camchain, camera

    flight = scene(3.0)[0]
    tags = tags_on_walls(*room_of(flight.truth), 1.5, 0.35)
    shots = TagRenderer(camera(), tags).along(
        flight.truth.carrying(OPTICAL), flight.stamps_ns[::10]
    )
    (tmp_path / "tags.yaml").write_text(tag_map_as_yaml(tags))
    (tmp_path / "chain.yaml").write_text(camchain({"cam0": (camera(), OPTICAL)}))
    streams = {"/eye/mono/compressed": ("eye", None, shots)}
    bag = bags.write_pictures(tmp_path / "bag", flight, streams, {"imu0": flight.base_T_imu})
    words = ["tag-node", "--ros-args", "-r", "cam0/image_raw:=/eye/mono", "-p", "imu_frame:=imu0"]
    words += ["-p", f"tag_map:={tmp_path}/tags.yaml", "-p", f"camera_file:={tmp_path}/chain.yaml"]
    errors = compare(run_through_nodes(bag, [words], SLOWLY).trajectory, flight.truth).rms(1.0)
    assert errors["position_m"] < 0.03
