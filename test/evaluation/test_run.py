import re
import resource
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from se23_estimator import Pose, load_map
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.made_features import without_map
from se23_estimator.files.maps import map_as_csv
from support.flights import OPTICAL, UPSIDE_DOWN, scene, seen_from, with_imu_at, write_asl

FLIGHT, FRAMES = scene(4.0)


@pytest.fixture(scope="module")
def bag(bags, tmp_path_factory):
    return bags.write(tmp_path_factory.mktemp("bags") / "bag", FLIGHT, FRAMES)


@pytest.fixture
def run(se23, bags, tmp_path):
    """Run a bag that must work; return the summary, the results' folder and the warnings."""

    def run(bag, *options):
        out = tmp_path / f"out{len(list(tmp_path.iterdir()))}"
        status, _, errors = se23("run", bag, "--out", out, "--no-report", *options)
        assert status == 0, errors
        return bags.summary(out), out, errors

    return run


def test_a_run_writes_a_row_for_each_sample_and_files_that_agree(run, bags, bag):
    summary, out, warnings = run(bag)
    states, tum = bags.states(out), np.loadtxt(out / "estimate.tum")
    assert not warnings
    assert np.array_equal(states["t_ns"], FLIGHT.stamps_ns)
    assert np.array_equal(tum[:, 1], states["px"])
    assert (out / "estimate.tum").read_text().startswith("1700000000.000000000 ")
    assert all((states[f"sd_{kind}{axis}"] > 0.0).all() for kind in "prv" for axis in "xyz")
    errors = np.linalg.norm(np.loadtxt(out / "truth.tum")[:, 1:4] - tum[:, 1:4], axis=1)
    position_error = summary["errors_whole_flight"]["position_m"]
    assert position_error == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-4)
    assert summary["health"]["frame_rate_hz"] == pytest.approx(20.0, rel=0.02)
    assert summary["health"]["least_funnel_margin"] > 0.0


@pytest.mark.long
def test_the_report_is_self_contained_and_names_from_a_bag_stay_text(se23, bags, tmp_path):
    hostile = "/<script>alert(1)</script>"
    bag = bags.write(tmp_path / "<img src=x>", FLIGHT, FRAMES, imu=hostile)
    assert se23("run", bag, "--out", tmp_path / "out")[0] == 0
    page = (tmp_path / "out/report.html").read_text()
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    assert re.findall(r'<img [^>]*?src="?(\w+)', page) == ["data"] * 9


@pytest.mark.parametrize(
    ("changes", "headline", "advice"),
    [
        ([], "found nothing wrong", None),
        (["ppf.position_final:=0.002"], "one thing needs your attention", "raise ppf.position_f"),
        (["imu.accel_scale:=0.1"], "Do not trust this run", "set imu.accel_scale"),
    ],
)
@pytest.mark.long
def test_the_report_opens_with_a_verdict_then_advice_and_shows_no_raw_key(
    se23, bag, tmp_path, changes, headline, advice
):
    words = [word for change in changes for word in ("-p", change)]
    assert se23("run", bag, "--out", tmp_path / "out", *words)[0] == 0
    text = re.sub(
        r"<style>.*?</style>|<[^>]*>", " ", (tmp_path / "out/report.html").read_text(), flags=re.S
    )
    assert text.index(headline) < text.index(advice or "Figures") <= text.index("Figures")
    assert ("What to do" in text) == (advice is not None)
    assert not re.search(
        r"[a-z]_[a-z]",
        text[text.index("Figures") : text.index("Parameters")].replace("/ground_truth", ""),
    )


@pytest.mark.parametrize(
    ("stretch", "headline"), [(1.0, "off the truth, by one rigid"), (1.1, "Do not trust")]
)
@pytest.mark.long
def test_truth_in_another_frame_is_said_and_excuses_no_other_error(
    se23, bags, tmp_path, stretch, headline
):
    flight, frames = scene(16.0)
    truth = flight.truth.seen_from(Pose(rot.exp((0.0, 0.0, 1.5)), (8.0, -3.0, 1.0)))
    flight = replace(flight, truth=replace(truth, positions=stretch * truth.positions))
    bag = bags.write(tmp_path / "bag", flight, frames)
    status, output, _ = se23("run", bag, "--out", tmp_path / "out")
    assert (status, output.startswith("RMS error after 10 s: ")) == (0, True)
    assert "One rigid alignment leaves 0." in output
    assert bags.summary(tmp_path / "out")["bound"]["share_outside"] == 1.0
    assert bags.summary(tmp_path / "out")["errors_if_aligned"] is not None
    assert headline in (tmp_path / "out/report.html").read_text()


def test_sensor_frames_come_from_the_bags_tf(run, bags, tmp_path):
    flight, frames = with_imu_at(FLIGHT, UPSIDE_DOWN), seen_from(FRAMES, OPTICAL)
    summary, _, _ = run(bags.write(tmp_path / "bag", flight, frames), "-p", "estimator:=ppf_kalman")
    assert summary["errors_whole_flight"]["position_m"] < 0.02


def test_a_sensor_on_a_gimbal_follows_its_moving_transform(run, bags, tmp_path):
    pans = [Pose(rot.exp((0.0, 0.0, 0.05 * index))) for index in range(len(FRAMES))]
    frames = [seen_from([frame], pan)[0] for frame, pan in zip(FRAMES, pans, strict=True)]
    moves = [
        ("/tf", t - 1, lambda make, t=t, pan=pan: make.transforms(t, "base_link", {"camera": pan}))
        for t, pan in zip((frame.stamp_ns for frame in frames), pans, strict=True)
    ]
    bag = bags.write(tmp_path / "bag", FLIGHT, frames, mountings={"imu0": Pose()}, extra=moves)
    assert run(bag, "-p", "estimator:=ppf_kalman")[0]["errors_whole_flight"]["position_m"] < 0.02


@pytest.mark.parametrize(("given", "missing"), [("imu0", "camera"), ("camera", "imu0")])
def test_a_missing_transform_is_said_and_never_taken_as_identity(
    refusal, bags, tmp_path, given, missing
):
    bag = bags.write(tmp_path / "bag", FLIGHT, FRAMES, mountings={given: Pose()})
    error = refusal("run", bag, "--out", tmp_path / "out")
    assert f"no transform from 'base_link' to '{missing}'" in error
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("kind", ["mcap file", "mcap folder", "db3 file", "ROS 1"])
def test_every_kind_of_bag_gives_the_same_states(run, bags, bag, tmp_path, kind):
    if kind == "ROS 1":
        other = bags.as_ros1(bag, tmp_path / "old.bag")
    elif kind == "db3 file":
        other = bag / "bag.db3"
    else:
        other = bags.as_mcap(bag, tmp_path / "new")
        other = other.parent if kind == "mcap folder" else other
    assert (run(other)[1] / "states.csv").read_text() == (run(bag)[1] / "states.csv").read_text()


def test_topics_are_found_by_type_and_listed_where_several_fit(run, refusal, bags, tmp_path):
    names = {"imu": "/mavros/imu", "features": "/points"}
    assert (
        run(bags.write(tmp_path / "one", FLIGHT, FRAMES, **names))[0]["topics"]["imu"]
        == names["imu"]
    )
    second = ("/cam/imu", 1, lambda make: make.imu(1, "imu0", (0, 0, 0), (0, 0, 0)))
    two = bags.write(tmp_path / "two", FLIGHT, FRAMES, **names, extra=[second])
    assert "/cam/imu, /mavros/imu; choose with --imu-topic" in refusal(
        "run", two, "--out", tmp_path
    )
    assert run(two, "--imu-topic", "/mavros/imu")[0]["final_status"]["state"] == "tracking"


@pytest.mark.parametrize(
    ("kind", "share"), [("db3", 0.0), ("mcap", 0.0), ("bag", 0.0), ("bag", 0.5), ("bag", 0.98)]
)
def test_an_empty_file_and_a_truncated_ros_1_bag_are_refused(refusal, bags, tmp_path, kind, share):
    bag = bags.write(tmp_path / "bag", FLIGHT, FRAMES)
    file = bag / "bag.db3"
    if kind == "mcap":
        file = bag = bags.as_mcap(bag, tmp_path / "new")
    elif kind == "bag":
        file = bag = bags.as_ros1(bag, tmp_path / "old.bag")
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    assert "truncated" in refusal("run", bag, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("kind", ["db3", "mcap"])
def test_a_bag_that_was_cut_off_gives_the_states_up_to_the_cut(run, bags, bag, tmp_path, kind):
    file = tmp_path / f"cut.{kind}"
    whole = (bag / "bag.db3" if kind == "db3" else bags.as_mcap(bag, tmp_path / "new")).read_bytes()
    file.write_bytes(whole[: len(whole) // 4])
    summary, out, warnings = run(file)
    rows = (out / "states.csv").read_text().splitlines()
    assert "is cut off" in warnings
    assert "bag_damaged" in summary["warnings"]
    assert len(FLIGHT.stamps_ns) / 4 < len(rows) < len(FLIGHT.stamps_ns)
    assert rows[:-1] == (run(bag)[1] / "states.csv").read_text().splitlines()[: len(rows) - 1]


def test_a_broken_cloud_and_float32_utm_coordinates_are_said(run, bags, tmp_path):
    def narrow(make):
        cloud = make.cloud(FRAMES[-1], "camera")
        for field in cloud.fields[4:]:
            field.datatype = 7
        cloud.data = np.full(cloud.data.size // 4, 5.4e6, np.float32).view(np.uint8)
        return cloud

    def short(make):
        return replace(make.cloud(FRAMES[-1], "camera"), width=31)

    extra = [("/features", FRAMES[-1].stamp_ns, each) for each in (narrow, short)]
    summary, _, warnings = run(bags.write(tmp_path / "bag", FLIGHT, FRAMES, extra=extra))
    assert "as float32" in warnings
    assert "do not add up" in warnings
    assert summary["health"]["drops"]["bad_cloud"] == 1


def test_a_map_file_beside_the_parameter_file_gives_what_the_clouds_would(run, bags, bag, tmp_path):
    (tmp_path / "room.csv").write_text(map_as_csv(dict(enumerate(FRAMES[0].map_points))))
    (tmp_path / "robot.yaml").write_text("map_file: room.csv\n")
    by_id = bags.write(tmp_path / "bag", FLIGHT, [replace(f, map_points=None) for f in FRAMES])
    found = run(by_id, "--config", tmp_path / "robot.yaml")[1]
    assert np.allclose(bags.states(found)["px"], bags.states(run(bag)[1])["px"], atol=1e-5)


def test_odometry_is_aligned_says_so_and_saves_a_map_that_localises(se23, run, bags, tmp_path):
    bag = bags.write(tmp_path / "bag", FLIGHT, list(without_map(FRAMES)))
    _, output, warnings = se23("run", bag, "--out", tmp_path / "first")
    assert "aligned to the truth" in output
    assert "aligned to the truth" in (tmp_path / "first/report.html").read_text()
    assert "drift" in warnings
    assert (
        bags.summary(tmp_path / "first")["errors_whole_flight"]["position_m"] < 0.05
    )  # One point's noise.
    assert len(load_map(tmp_path / "first/landmarks.csv")) == 30
    summary, _, _ = run(bag, "-p", f"map_file:={tmp_path / 'first/landmarks.csv'}")
    assert (summary["final_status"]["mode"], summary["aligned"]) == ("localisation", False)


def test_results_are_never_overwritten(run, refusal, bag):
    _, out, _ = run(bag)
    before = {path: path.read_bytes() for path in out.iterdir()}
    assert "already exists" in refusal("run", bag, "--out", out, "-p", "estimator:=paper")
    assert {path: path.read_bytes() for path in out.iterdir()} == before


@pytest.mark.parametrize("command", ["convert", "run"])
def test_a_disk_that_takes_no_more_is_said_and_nothing_there_is_lost(bag, tmp_path, command):
    out = tmp_path / "out"
    out.mkdir()
    (out / "notes.txt").write_text("mine")
    dataset = write_asl(tmp_path / "sequence", FLIGHT)
    arguments = [dataset, out / "bag"] if command == "convert" else [bag, "--out", out]
    done = subprocess.run(
        [sys.executable, "-B", "-m", "se23_estimator", command, *arguments],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2
    assert re.fullmatch(r"error: cannot write .*\n", done.stderr)
    assert [(path.name, path.read_text()) for path in out.iterdir()] == [("notes.txt", "mine")]
