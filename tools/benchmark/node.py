"""The node's load, latency and memory, beside a node that does nothing. Linux only."""

import os
import struct
import tempfile
import time
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scenes import faults, ground, instruments
from se23_estimator import FeatureFrame, Pose
from se23_estimator.datasets.bag_reader import Bag
from se23_estimator.datasets.bag_writer import Messages, new_bag
from se23_estimator.datasets.convert import Options, write_flight
from se23_estimator.evaluation.replay import arrivals
from se23_estimator.messages import cdr

from .scenarios import Data
from .tables import judged, table

_ROUNDS, _SECONDS, _WARM_UP_S = 3, 20.0, 3.0
_OURS = ("-m", "se23_estimator", "node", "--ros-args")
_IDLE = (str(Path(__file__).with_name("idle_node.py")),)
_ROBOT = {
    "sources.base.type": "wheels",
    "sources.base.topic": "/wheels",
    "sources.gps.type": "gnss",
    "sources.gps.topic": "/fix",
    "datum": list(instruments.DATUM),
    "odom_frame": "odom",
    "publish_odom_tf": True,
}


class _Run(NamedTuple):
    bag: str
    command: tuple[str, ...]
    has_tf_listener: bool = False
    has_clock: bool = False


class _Load(NamedTuple):
    core_share: float
    latency_ms: float
    memory_growth: float


def _ours(settings: dict[str, Any]) -> tuple[str, ...]:
    return *_OURS, *(word for name, each in settings.items() for word in ("-p", f"{name}:={each}"))


_CASES = {
    "points": (_Run("flight", _OURS), _Run("flight", _IDLE)),
    "points, `ppf_kalman`": (
        _Run("flight", _ours({"estimator": "ppf_kalman"})),
        _Run("flight", _IDLE),
    ),
    "points, `/clock` at 1 kHz": (
        _Run("flight", _ours({"use_sim_time": True}), has_clock=True),
        _Run("flight", _IDLE),
    ),
    "points, a listener on `/tf`": (_Run("flight", _OURS, True), _Run("flight", _IDLE, True)),
    "tags, wheels and GNSS, both frames, a listener on `/tf`": (
        _Run("drive", _ours(_ROBOT), True),
        _Run("drive", (*_IDLE, "--wheels-and-fixes"), True),
    ),
}
"""Our node's run and the idle node's."""


def measure(data: Data) -> str:
    if not find_spec("rclpy"):
        return "Not measured: ROS 2 is not available."
    from se23_estimator.ros.loopback import stay_on_loopback
    from se23_estimator.ros.session import ros_session

    stay_on_loopback()
    runs = list(dict.fromkeys(run for pair in _CASES.values() for run in pair))
    with tempfile.TemporaryDirectory() as name, ros_session():
        folder, flight = Path(name), faults.cut(data.flights[data.reference], 2.0, 2.0 + _SECONDS)
        write_flight(flight, folder / "flight", Options())
        _write_drive(folder / "drive")
        rounds = [[_drive(folder / run.bag, run) for run in runs] for _ in range(_ROUNDS)]
    loads = dict(zip(runs, map(_Load._make, np.median(rounds, axis=0)), strict=True))
    rows = [_row(label, loads[ours], loads[idle]) for label, (ours, idle) in _CASES.items()]
    header = ["input", "CPU, % of a core", "the idle node's", "ratio", "latency, ms"]
    return table([*header, "the idle node's", "memory, 20 s over 3 s"], rows)


def _row(label: str, ours: _Load, idle: _Load) -> list[str]:
    ratio = ours.core_share / idle.core_share
    return [
        label,
        f"{100 * ours.core_share:.1f}",
        f"{100 * idle.core_share:.1f}",
        judged(f"{ratio:.2f}", ratio <= 0.6),
        judged(f"{ours.latency_ms:.1f}", ours.latency_ms <= 8.0),
        f"{idle.latency_ms:.1f}",
        judged(f"{ours.memory_growth:.3f}", ours.memory_growth < 1.02),
    ]


def _write_drive(path: Path) -> None:
    with new_bag(path) as bag:
        for topic, stamp_ns, message in _drive_messages(bag.messages):
            bag.write(topic, stamp_ns, message)


def _drive_messages(make: Messages) -> Iterator[tuple[str, int, Any]]:
    """A simulated robot with tags at 20 Hz, wheels at 50 Hz and RTK at 5 Hz."""
    flight = ground.circling(_SECONDS)
    frames, start_ns = ground.among_tags(flight), int(flight.stamps_ns[0])
    mounts = {"imu0": Pose(), "gps": Pose(), "camera": frames[0].base_T_sensor}
    yield "/tf_static", start_ns, make.transforms(start_ns, "base_link", mounts)
    for each in arrivals(flight, frames):
        if isinstance(each, FeatureFrame):
            yield "/features", each.stamp_ns, make.cloud(each, "camera")
        else:
            yield "/imu", each.stamp_ns, make.imu(each.stamp_ns, "imu0", each.gyro, each.accel)
    for twist in ground.wheels(flight):
        at_ns, speeds = twist.stamp_ns, (*twist.linear, *twist.angular)
        yield "/wheels", at_ns, make.odometry(at_ns, ("odom", "base_link"), Pose(), speeds)
    for fix in instruments.fixes(flight):
        head = make.header(fix.stamp_ns, "gps"), make.new("sensor_msgs/NavSatStatus", 0, 0)
        place = fix.latitude, fix.longitude, fix.altitude, fix.position_covariance, 2
        yield "/fix", fix.stamp_ns, make.new("sensor_msgs/NavSatFix", *head, *place)


def _usage(pid: int) -> tuple[float, float, int]:
    """Return the time, the process's CPU seconds and its resident pages."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (
        time.time(),
        (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK"),
        int(fields[21]),
    )


def _drive(path: Path, run: _Run) -> _Load:
    import rclpy
    from nav_msgs.msg import Odometry
    from rosgraph_msgs.msg import Clock
    from sensor_msgs.msg import Imu, NavSatFix, PointCloud2
    from tf2_msgs.msg import TFMessage

    from se23_estimator.ros.inputs import LATCHED, polled
    from se23_estimator.ros.loopback import running

    node = rclpy.create_node("driver")
    kinds = {"/imu": (Imu, 100), "/features": (PointCloud2, 10), "/tf_static": (TFMessage, LATCHED)}
    kinds |= {"/wheels": (Odometry, 10), "/fix": (NavSatFix, 10)} if run.bag == "drive" else {}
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
    if run.has_tf_listener:
        polled(node, TFMessage, "/tf", 100)
    with Bag(path) as bag, running(run.command) as process:
        entries = [(channel.topic, *rest) for channel, *rest in bag.read(list(publishers))]
        for stamp_ns in range(entries[0][1], entries[-1][1], 1_000_000) if run.has_clock else ():
            entries.append(
                ("/clock", stamp_ns, struct.pack("<xB2xiI", 1, *divmod(stamp_ns, 10**9)))
            )
        entries.sort(key=lambda entry: entry[1])
        while not publishers["/imu"].get_subscription_count():
            if process.poll() is not None:
                raise RuntimeError(f"{run.command} stopped early")
            time.sleep(0.1)
        time.sleep(1.0)
        started, early = time.monotonic(), None
        for topic, stamp_ns, data in entries:
            due = (stamp_ns - entries[0][1]) * 1e-9
            time.sleep(max(started + due - time.monotonic(), 0.0))
            if early is None and due > _WARM_UP_S:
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
    return _Load(load, float(np.percentile(delays, 99)) * 1e-6, late[2] / early[2])
