"""The demo: convert a flight, run it offline, send it through the node, and report on both."""

import itertools
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ..core.config import Config
from ..datasets.convert import ORIGINS, Options, convert, write_flight
from ..datasets.simulated import simulated_flight
from ..files.staging import refuse_existing
from .errors import SETTLING_S, compare, describe
from .offline import Run, run_bag
from .results import NAMES, write_results
from .summary import error_lines, summarise


def demo(dataset: Path | None, out: Path | None) -> None:
    if out is None:
        folders = (Path("out") / f"demo_{number}" for number in itertools.count(1))
        out = next(folder for folder in folders if not folder.exists())
    for name in NAMES:
        refuse_existing(out / name)
    bag = out / "flight"
    print(f"Making a bag of {dataset or 'a simulated flight'}. {ORIGINS['uniform']}", flush=True)
    if dataset is None:
        write_flight(simulated_flight(), bag, Options())
    else:
        convert(dataset, bag, Options())

    run = run_bag(bag, Config())
    summary = summarise(run)
    print("Offline:", *error_lines(summary), sep="\n  ")
    if find_spec("rclpy") and find_spec("tf2_msgs"):
        print(f"Playing it through the node over DDS ({summary['duration_s']:.0f} s)", flush=True)
        summary["node"] = _through_node(run)
    else:
        print("ROS 2 is not available here, so the demo ran offline only, without the node.")
    write_results(run, summary, out, report=True)
    print(f"Report: {(out / 'report.html').resolve()}")


def _through_node(run: Run) -> dict[str, Any]:
    from ..ros.loopback import run_through_nodes, stay_on_loopback

    stay_on_loopback()
    node_run = run_through_nodes(run.bag)
    comparison = compare(node_run.trajectory, run.truth) if run.truth else None
    errors = comparison and (comparison.rms(SETTLING_S) or comparison.rms(0.0))
    used, published = int(node_run.diagnostics["imu_samples"]), len(node_run.trajectory)
    print("Through the node:")
    if errors:
        print(f"  RMS error after {errors['after_s']:g} s: {describe(errors)}")
    print(f"  {used} of {node_run.samples_sent} IMU samples used, {published} odometry messages")
    return {
        "errors": errors,
        "imu_samples_sent": node_run.samples_sent,
        "imu_samples_used": used,
        "odometry_messages": published,
    }
