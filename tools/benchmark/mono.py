"""One camera's tracks: between tags, as odometry, at a start in motion, and what they cost."""

import cProfile
import pstats
import tempfile
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from scenes import rays
from scenes.ordinary import ordinary_robot
from se23_estimator import Config, Estimator, FeatureFrame
from se23_estimator.datasets.bag_cameras import CameraChoice
from se23_estimator.datasets.convert import Options, convert
from se23_estimator.datasets.flight import Flight
from se23_estimator.datasets.pictures import read_pictures, read_rig
from se23_estimator.datasets.simulated import simulated_flight
from se23_estimator.datasets.source import Source
from se23_estimator.evaluation.errors import compare
from se23_estimator.evaluation.offline import run_bag
from se23_estimator.evaluation.replay import arrivals
from se23_estimator.vision.mono import MonoFrontEnd
from se23_estimator.vision.opencv import cv2
from se23_estimator.vision.settings import MonoSettings

from .scenarios import Data, load
from .tables import judged, table

_SEED, _ROBOTS = 700, range(7002, 7032)
"""Nothing was developed on these."""

_LAST_TAGS_S, _STARTS_S = (12.0, 20.0, 28.0), (10.0, 18.0, 26.0, 34.0)


def _from_truth(flight: Flight) -> Flight:
    assert flight.truth is not None
    return rays.cut(flight, (flight.truth.stamps_ns[0] - flight.stamps_ns[0]) * 1e-9, np.inf)


def _within(frames: list[FeatureFrame], flight: Flight) -> list[FeatureFrame]:
    return [e for e in frames if flight.stamps_ns[0] < e.stamp_ns < flight.stamps_ns[-1]]


def _after_tags(flight: Flight, until_s: float) -> tuple[float, ...]:
    """Return the errors after 10 and 30 s, the worst, and the share outside the bound."""
    seed, part = _SEED + round(until_s), rays.cut(flight, 0.0, until_s + 30.5)
    frames = rays.with_tags_until(flight, rays.tracked(flight, seed), until_s)
    outcome = rays.outcome_of(part, _within(rays.miscalibrated(frames, seed), part), False)
    assert outcome is not None
    seconds = (outcome.comparison.truth.stamps_ns - flight.stamps_ns[0]) * 1e-9 - until_s
    errors, later = outcome.errors, seconds > 0.0
    outside = np.mean(errors[later] > outcome.bounds[later])
    return *np.interp((10.0, 30.0), seconds, errors), errors[later].max(), outside


def _without_tags(flight: Flight) -> float:
    outcome = rays.outcome_of(flight, rays.miscalibrated(rays.tracked(flight, _SEED), _SEED), True)
    return outcome.comparison.rms(0.0)["position_m"] if outcome else np.inf


def _start(flight: Flight, frames: list[FeatureFrame], start_s: float) -> tuple[float, bool]:
    """Return the scale's error from 6 to 10 s, and whether it was trusted outside its bound."""
    part = rays.cut(flight, start_s, start_s + 10.0)
    if (outcome := rays.outcome_of(part, _within(frames, part), True)) is None:
        return np.inf, False
    path, truth, covered = outcome.recording.trajectory, part.truth, outcome.comparison.covered
    assert truth is not None
    reaches = (
        np.linalg.norm(each - each[0], axis=1)
        for each in (path.positions[covered], outcome.comparison.truth.positions)
    )
    is_wrong = (np.abs(next(reaches) - next(reaches)) > outcome.bounds + 0.02) & (
        outcome.recording.trusted[covered]
    )
    late = path.select(path.stamps_ns > part.stamps_ns[0] + 6e9)
    return abs(rays.scale_of(late, truth) - 1.0), bool(is_wrong.mean() > 0.01)


def _flight_start(flight: Flight, start_s: float) -> tuple[float, bool]:
    seed = _SEED + round(start_s)
    return _start(flight, rays.miscalibrated(rays.tracked(flight, seed), seed), start_s)


def _robot(seed: int) -> tuple[str, float, bool, float, float]:
    """Return also the drift over the way, and the share outside the bound, after 8 s of tags."""
    robot = ordinary_robot(seed)
    flight, frames = robot.scene.flight, rays.tracked_robot(robot, seed)
    with_tags = [e for e in robot.scene.frames() if e.stamp_ns < flight.stamps_ns[0] + 8e9]
    outcome = rays.outcome_of(flight, [*with_tags, *frames], False)
    assert outcome is not None
    later = outcome.comparison.seconds > 8.0
    way = np.linalg.norm(np.diff(outcome.comparison.truth.positions[later], axis=0), axis=1).sum()
    outside = float(np.mean(outcome.errors[later] > outcome.bounds[later]))
    return robot.kind, *_start(flight, frames, 10.0), outcome.errors[-1] / way, outside


def _cell(value: float, limit: float, digits: int = 1) -> str:
    return judged(f"{value:.{digits}f}", value <= limit)


def _start_row(label: str, starts: list[tuple[float, bool]]) -> list[object]:
    errors, wrong = map(np.array, zip(*starts, strict=True))
    good = int((errors < 0.05).sum())
    waiting, misled = int(np.isinf(errors).sum()), int(wrong.sum())
    share = judged(str(good), good >= 0.85 * len(errors))
    return [label, len(errors), share, waiting, judged(str(misled), not misled)]


def _synthetic(data: Data) -> list[str]:
    flights = {name: _from_truth(each) for name, each in data.flights.items()}
    with ProcessPoolExecutor() as pool:
        after = {
            n: [pool.submit(_after_tags, f, t) for t in _LAST_TAGS_S] for n, f in flights.items()
        }
        alone = {name: pool.submit(_without_tags, each) for name, each in flights.items()}
        starts = [pool.submit(_flight_start, f, t) for f in flights.values() for t in _STARTS_S]
        robots = list(pool.map(_robot, _ROBOTS))
    found = {name: 100.0 * np.array([e.result() for e in own]) for name, own in after.items()}
    rows = []
    for name, own in {**found, "all": np.vstack(list(found.values()))}.items():
        soon, late = np.median(own[:, :2], axis=0)
        limits = (8.0, 12.0, 1.0) if name == "all" else (np.inf,) * 3
        cells = _cell(soon, limits[0]), _cell(late, limits[1]), _cell(own[:, 2].max(), 50.0)
        limit = 20.0 if name.startswith("MH") else 10.0
        odometry = _cell(100.0 * alone[name].result(), limit) if name in alone else ""
        rows.append([name, *cells, _cell(own[:, 3].mean(), limits[2]), odometry])
    header = ["flight", "after 10 s, cm", "after 30 s, cm", "worst, cm", "outside the bound, %"]
    start_rows, drift_rows = [_start_row("the flights", [each.result() for each in starts])], []
    for kind in dict.fromkeys(each[0] for each in robots):
        own = [each for each in robots if each[0] == kind]
        start_rows.append(_start_row(kind, [each[1:3] for each in own]))
        drifts, outside = 100.0 * np.array([each[3:] for each in own]).T
        cells = _cell(np.median(drifts), 4.0), _cell(drifts.max(), 4.0), _cell(outside.mean(), 1.0)
        drift_rows.append([kind, *cells])
    of_starts = ["starts in motion", "count", "within 5%", "still waiting", "wrong and trusted"]
    of_drift = ["ordinary robots", "median drift, %", "worst, %", "outside the bound, %"]
    return [
        table([*header, "with no tag, cm"], rows),
        table(of_starts, start_rows),
        table(of_drift, drift_rows),
    ]


def _real(name: str, path: Path) -> list[list[str]]:
    truth, rows = load(path).truth, []
    assert truth is not None
    with tempfile.TemporaryDirectory() as folder:
        convert(path, bag := Path(folder, "bag"), Options("none", images=True))
        choice = CameraChoice(images=["/cam0/image_raw"], mono=MonoSettings())
        started = time.process_time()
        paths = {"`run --mono`": run_bag(bag, Config(), choice=choice).recording.trajectory}
        load_share = (time.process_time() - started) * 1e9 / np.ptp(truth.stamps_ns)
        if find_spec("rclpy"):
            from se23_estimator.ros.loopback import run_through_nodes, stay_on_loopback

            stay_on_loopback()
            paths["two nodes over DDS"] = run_through_nodes(bag, [["mono-node"]]).trajectory
    for label, trajectory in paths.items():
        comparison = compare(trajectory, truth, align=True)
        assert comparison is not None
        error = 100.0 * comparison.rms(0.0)["position_m"]
        rows.append([f"{name}, cam0, {label}: aligned RMS, cm", "2.5", _cell(error, 2.5, 2)])
    return [
        *rows,
        ["the whole run's CPU time over the recording's", "1", _cell(load_share, 1.0, 2)],
        ["the front end's time over OpenCV's own calls", "1.2", _cell(_overhead(path), 1.2, 2)],
    ]


def _drive(folder: Path) -> list[list[str]]:
    flight, frames = rays.left_rays(folder)
    outcome = rays.outcome_of(flight, frames, True)
    assert outcome is not None
    assert flight.truth is not None
    error, path = outcome.comparison.rms(0.0)["position_m"], outcome.recording.trajectory
    return [
        [f"{folder.name}, the left camera's rays: aligned RMS, m", "", f"{error:.1f}"],
        ["its scale over the true one", "", f"{rays.scale_of(path, flight.truth):.2f}"],
        ["its start, s", "", f"{(path.stamps_ns[0] - flight.stamps_ns[0]) * 1e-9:.1f}"],
    ]


def _overhead(path: Path) -> float:
    with Source(path) as source:
        rig = read_rig(source, ["cam0"])
        shots = [shot for _, shot in zip(range(200), read_pictures(source, rig), strict=False)]
    front_end, profile = MonoFrontEnd(rig.cameras["cam0"], MonoSettings()), cProfile.Profile()
    for stamp_ns, (pixels,) in shots:
        profile.runcall(front_end.process, stamp_ns, pixels)
    calls = {called: times[2] for (*_, called), times in pstats.Stats(profile).stats.items()}
    inside = sum(seconds for called, seconds in calls.items() if hasattr(cv2, called.strip("<>")))
    return float(sum(calls.values()) / inside)


def _memory_ratio() -> float:
    """Return what the estimator holds after 100 s, over what it does after 10 s."""
    flight = simulated_flight(100.0)
    events, held = arrivals(flight, rays.tracked(flight)), []
    tracemalloc.start()
    estimator = Estimator()
    for index, event in enumerate(events, 1):
        if isinstance(event, FeatureFrame):
            estimator.add_frame(event)
        else:
            estimator.add_imu(event)
        if index in (len(events) // 10, len(events)):
            held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    return held[1] / held[0]


def measure(data: Data) -> str:
    cv2.setNumThreads(1)
    tables, rows = _synthetic(data), []
    for name, path in data.paths.items():
        if any((path / "cam1" / "data").glob("*.png")):
            rows += _real(name, path)
    if (drive := next(data.folder.rglob("kitti_0020"), None)) is not None:
        rows += _drive(drive)
    rows.append(["memory, ten times the flight", "flat", _cell(_memory_ratio(), 1.2, 2)])
    return "\n\n".join([table(["", "target", "measured"], rows), *tables])
