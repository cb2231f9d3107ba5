"""The node's load, latency and memory, beside a node that does nothing. Linux only."""

import os
import struct
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from scenes import faults
from se23_estimator.datasets.bag_reader import Bag
from se23_estimator.datasets.convert import Options, write_flight
from se23_estimator.messages import cdr

from .scenarios import Data
from .tables import judged, table

_ROUNDS, _SECONDS = 3, 30.0
_COMMANDS = {
    "`ppf`": ["-m", "se23_estimator", "node"],
    "`ppf_kalman`": ["-m", "se23_estimator", "node", "--ros-args", "-p", "estimator:=ppf_kalman"],
    "idle node": [str(Path(__file__).with_name("idle_node.py"))],
}


def measure(data: Data) -> str:
    if not find_spec("rclpy"):
        return "Not measured: ROS 2 is not available."
    from se23_estimator.ros.loopback import stay_on_loopback
    from se23_estimator.ros.session import ros_session

    stay_on_loopback()
    runs = [(command, False) for command in _COMMANDS.values()]
    runs += [([*c, "--ros-args", "-p", "use_sim_time:=true"], True) for c, _ in runs[:2]]
    with tempfile.TemporaryDirectory() as folder, ros_session():
        bag = Path(folder) / "bag"
        write_flight(faults.cut(data.flights[data.reference], 2.0, 2.0 + _SECONDS), bag, Options())
        rounds = [[_drive(bag, *run) for run in runs] for _ in range(_ROUNDS)]
    ppf, kalman, idle, *clocked = np.median(rounds, axis=0)
    ours = ppf, kalman
    load, clocked_load = (
        [judged(f"{each[0] / idle[0]:.2f} ×", each[0] <= 1.15 * idle[0]) for each in pair]
        for pair in (ours, clocked)
    )
    latency = [judged(f"{each[1]:.1f} ms", each[1] <= 8.0) for each in ours]
    memory = [judged(f"{each[2]:.3f} ×", each[2] < 1.02) for each in ours]
    rows = [
        ["CPU", "≤ 1.15 ×", *load, f"{100 * idle[0]:.0f}% of a core"],
        ["CPU with `/clock` at 1 kHz", "≤ 1.15 ×", *clocked_load, "the same, with no `/clock`"],
        ["IMU to odometry, 99th percentile", "≤ 5 + 3 ms", *latency, f"{idle[1]:.1f} ms"],
        ["resident memory, 30 s over 3 s", "flat", *memory, f"{idle[2]:.3f} ×"],
    ]
    return table(["", "target", *_COMMANDS], rows)


def _usage(pid: int) -> tuple[float, float, int]:
    """Return the time, the process's CPU seconds and its resident pages."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (
        time.time(),
        (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK"),
        int(fields[21]),
    )


def _drive(path: Path, command: list[str], clocked: bool) -> tuple[float, float, float]:
    """Return the share of a core, the latency in ms, and the growth of memory."""
    import rclpy
    from nav_msgs.msg import Odometry
    from rosgraph_msgs.msg import Clock
    from sensor_msgs.msg import Imu, PointCloud2
    from tf2_msgs.msg import TFMessage

    from se23_estimator.ros.inputs import LATCHED
    from se23_estimator.ros.loopback import running

    node = rclpy.create_node("driver")
    kinds = {"/imu": (Imu, 100), "/features": (PointCloud2, 10), "/tf_static": (TFMessage, LATCHED)}
    kinds["/clock"] = Clock, 10
    publishers = {
        topic: node.create_publisher(kind, topic, qos) for topic, (kind, qos) in kinds.items()
    }
    sent, answered = [], []

    def on_odometry(data: bytes, info: Any) -> None:
        answered.append((cdr.read_odometry(data)[0], info["source_timestamp"]))

    # Answers are read afterwards, by the time at which they were sent, so as not to disturb.
    quality = rclpy.qos.QoSProfile(depth=10, history=rclpy.qos.HistoryPolicy.KEEP_ALL)
    node.create_subscription(Odometry, "/odometry", on_odometry, quality, raw=True)
    with Bag(path) as bag, running(command) as process:
        entries = [(channel.topic, *rest) for channel, *rest in bag.read(list(publishers))]
        for stamp_ns in range(entries[0][1], entries[-1][1], 1_000_000) if clocked else ():
            entries.append(
                ("/clock", stamp_ns, struct.pack("<xB2xiI", 1, *divmod(stamp_ns, 10**9)))
            )
        entries.sort(key=lambda entry: entry[1])
        while not publishers["/imu"].get_subscription_count():
            if process.poll() is not None:
                raise RuntimeError(f"{command} stopped early")
            time.sleep(0.1)
        time.sleep(1.0)
        started, early = time.monotonic(), None
        for topic, stamp_ns, data in entries:
            due = (stamp_ns - entries[0][1]) * 1e-9
            time.sleep(max(started + due - time.monotonic(), 0.0))
            if early is None and due > 0.1 * _SECONDS:
                early = _usage(process.pid)
            if early is not None and topic == "/imu":
                sent.append((stamp_ns, time.time_ns()))
            publishers[topic].publish(data)
            if topic == "/features":
                for _ in range(12):
                    rclpy.spin_once(node, timeout_sec=0.0)
        late = _usage(process.pid)
        for _ in entries:
            rclpy.spin_once(node, timeout_sec=0.0)
    node.destroy_node()

    assert early is not None
    asks, answers = np.array(sent[:-40]), np.array(answered)
    delays = answers[answers[:, 0].searchsorted(asks[:, 0]), 1] - asks[:, 1]
    load = (late[1] - early[1]) / (late[0] - early[0])
    return load, float(np.percentile(delays, 99)) * 1e-6, late[2] / early[2]
