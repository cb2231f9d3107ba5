"""The stereo and tag front ends, and odometry on placed landmarks."""

import cProfile
import pstats
import tempfile
import time
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from scenes.tag_camera import TagCamera
from scenes.tag_room import TagRenderer, tags_on_walls
from scenes.tag_scene import among_tags, rear_of
from se23_estimator import Config
from se23_estimator.datasets.convert import Options, convert
from se23_estimator.datasets.made_features import room_of, stereo_frames, without_map
from se23_estimator.datasets.pictures import read_pictures, read_rig
from se23_estimator.datasets.source import Source
from se23_estimator.evaluation.errors import compare
from se23_estimator.evaluation.offline import run_bag
from se23_estimator.vision.opencv import cv2
from se23_estimator.vision.settings import StereoSettings, TagSettings
from se23_estimator.vision.stereo import StereoFrontEnd
from se23_estimator.vision.tag_corners import TagDetector
from se23_estimator.vision.tags import TagFrontEnd

from .scenarios import Case, Data, bound_of, consistency_of, errors_of, load, run_ours
from .tables import BOUND, bound_cells, cell, table


def measure(data: Data) -> str:
    cv2.setNumThreads(1)
    rows, unmapped, rooms = [], [], []
    for name, path in data.paths.items():
        if any((path / "cam1" / "data").glob("*.png")):
            rows += _real_images(name, path) + _front_end_time(name, path)
    for name, flight in data.flights.items():
        case = Case(flight, list(without_map(stereo_frames(flight))))
        error = errors_of(run_ours(case, "ppf", align=True).comparison, 0.0)[1]
        # From the true start and unaligned, the error is the drift that the covariance claims.
        assert flight.truth is not None
        _, start = flight.truth.at(np.array([case.frames[0].stamp_ns]))
        known = {
            "init": "configured",
            "initial.position": start.positions[0],
            "initial.orientation_xyzw": start.q_xyzw[0],
            "initial.position_stddev": 1e-3,
            "initial.attitude_stddev": 1e-3,
        }
        later = flight.stamps_ns >= case.frames[0].stamp_ns
        cut = replace(
            flight,
            stamps_ns=flight.stamps_ns[later],
            gyro=flight.gyro[later],
            accel=flight.accel[later],
        )
        nees = consistency_of(run_ours(Case(cut, case.frames), "ppf", **known))[:2]
        unmapped.append([name, cell(error, 1, 15.0), *(cell(each, 1) for each in nees)])
    if (data.paths[data.reference] / "cam0" / "sensor.yaml").exists():
        rooms += [_tagged_room(data, *layout) for layout in ((1.5, 0.3), (3.5, 0.25))]
    rooms.append(_front_camera_blind(data))
    return "\n\n".join([
        table(["real stereo pictures", "target", "measured"], rows),
        table(["map withheld", "aligned error, cm", "NEES, attitude", "NEES, position"], unmapped),
        table([f"tags, {data.reference}", "position, cm", "attitude, °", *BOUND], rooms),
    ])  # fmt: skip


def _real_images(name: str, path: Path) -> list[list[str]]:
    truth = load(path).truth
    if truth is None:
        return []
    with tempfile.TemporaryDirectory() as folder:
        features, images = Path(folder) / "features", Path(folder) / "images"
        convert(path, features, Options("images"))
        paths = {"`convert`, then `run`": run_bag(features, Config()).recording.trajectory}
        if find_spec("rclpy"):
            from se23_estimator.ros.loopback import run_through_nodes, stay_on_loopback

            stay_on_loopback()
            convert(path, images, Options("none", images=True))
            paths["two nodes over DDS"] = run_through_nodes(images, [["stereo-node"]]).trajectory
    rows = []
    for label, trajectory in paths.items():
        comparison = compare(trajectory, truth, align=True)
        assert comparison is not None
        error = errors_of(comparison, 0.0)[1]
        rows.append([f"{name}, {label}: aligned error, cm", "1.5", cell(error, 2, 1.5)])
    return rows


def _front_end_time(name: str, path: Path) -> list[list[str]]:
    with Source(path) as source:
        rig = read_rig(source, ["cam0", "cam1"])
        shots = [shot for _, shot in zip(range(200), read_pictures(source, rig), strict=False)]
    front_end = StereoFrontEnd(*rig.cameras.values(), StereoSettings())
    profile, started = cProfile.Profile(), time.perf_counter()
    for stamp_ns, pictures in shots:
        profile.runcall(front_end.process, stamp_ns, *pictures)
    total = time.perf_counter() - started
    calls = pstats.Stats(profile).stats
    inside = sum(
        times[2] for (*_, called), times in calls.items() if hasattr(cv2, called.strip("<>"))
    )
    ratio, rate = cell(total / inside, 2, 1.5), cell(len(shots) / total, 0, least=20.0)
    return [
        [f"{name}, the front end's time over OpenCV's own calls", "1.5", ratio],
        [f"{name}, its rate on one core, Hz", "20", rate],
    ]


def _tagged_room(data: Data, spacing: float, size: float) -> list[str]:
    flight = data.flights[data.reference]
    assert flight.truth is not None
    with Source(data.paths[data.reference]) as source:
        rig = read_rig(source, ["cam0"])
    camera, base_T_camera = rig.cameras["cam0"], rig.mountings["cam0"]
    tags = tags_on_walls(*room_of(flight.truth), spacing, size)
    front_end = TagFrontEnd(tags, TagSettings())
    detect = TagDetector(camera, TagSettings()).detect
    shots = TagRenderer(camera, tags).along(
        flight.truth.carrying(base_T_camera), flight.stamps_ns[::10]
    )
    frames = [
        replace(front_end.process(at_ns, detect(pixels)), base_T_sensor=base_T_camera)
        for at_ns, pixels in shots
    ]
    comparison = (outcome := run_ours(Case(flight, frames), "ppf")).comparison

    seen_ns = np.array([frame.stamp_ns for frame in frames if len(frame.points)])
    stamps_ns = comparison.truth.stamps_ns
    in_view = stamps_ns - seen_ns[seen_ns.searchsorted(stamps_ns, "right") - 1] <= 50_000_000
    attitude, position = (
        np.sqrt(np.mean(np.sum(errors[in_view] ** 2, axis=1)))
        for errors in (np.degrees(comparison.attitude), 100.0 * comparison.position)
    )
    usual = np.median([len(frame.points) // 4 for frame in frames])
    label = f"rendered: {len(tags)} of {100 * size:.0f} cm, typically {usual:.0f} in view"
    return [label, cell(position, 2, 3.0), cell(attitude, 2, 0.5), *bound_cells(*bound_of(outcome))]


def _front_camera_blind(data: Data) -> list[str]:
    front = among_tags(data.flights[data.reference], TagCamera())
    frames = front.blind().frames() + rear_of(front, TagCamera(640, 480, 380.0)).frames()
    outcome = run_ours(Case(front.flight, frames), "ppf")
    degrees, centimetres, _ = errors_of(outcome.comparison, 0.0)
    errors = cell(centimetres, 2, 2.0), cell(degrees, 2)
    return ["synthetic corners, the front camera blind", *errors, *bound_cells(*bound_of(outcome))]
