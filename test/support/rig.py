"""A test bench: real nodes in their own processes, and this process talking to them over DDS."""

import array
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import SetParametersAtomically
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Imu, PointCloud2, PointField
from std_msgs.msg import Bool
from tf2_msgs.msg import TFMessage

from se23_estimator import FeatureFrame, ImuSample, Pose
from se23_estimator.core.headers import stamp_of
from se23_estimator.messages.cloud import pack
from se23_estimator.messages.common import set_stamp, xyz
from se23_estimator.messages.odometry import fill_transform
from se23_estimator.ros.inputs import LATCHED

PATIENCE_S = 30.0


def imu_message(sample, frame="imu0"):
    message = Imu()
    message.header.frame_id = frame
    set_stamp(message, sample.stamp_ns)
    w, a = message.angular_velocity, message.linear_acceleration
    (w.x, w.y, w.z), (a.x, a.y, a.z) = sample.gyro, sample.accel
    return message


def cloud_message(frame, frame_id="camera"):
    packed = pack(frame)
    message = PointCloud2(height=1, width=packed.width, point_step=packed.point_step)
    message.fields = [
        PointField(name=n, offset=o, datatype=d, count=c) for n, o, d, c in packed.fields
    ]
    message.row_step, message.data = len(packed.data), array.array("B", packed.data)
    message.header.frame_id = frame_id
    set_stamp(message, frame.stamp_ns)
    return message


def transforms(parent, children, stamp_ns=0):
    message = TFMessage()
    for child, pose in children.items():
        stamped = TransformStamped(child_frame_id=child)
        stamped.header.frame_id = parent
        fill_transform(stamped, stamp_ns, pose)
        message.transforms.append(stamped)
    return message


class Process:
    def __init__(self, command, log_path, env=None):
        self._log_path = log_path
        with log_path.open("w") as log:
            self.popen = subprocess.Popen(
                list(map(str, command)), stdout=log, stderr=log, cwd=log_path.parent, env=env
            )

    @property
    def log(self):
        return self._log_path.read_text()

    def stop(self):
        """Press Ctrl-C, and return the exit status."""
        self.popen.send_signal(signal.SIGINT)
        try:
            return self.popen.wait(PATIENCE_S)
        finally:
            self.popen.kill()


class Bench(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.statuses, self._count = folder, {}, 0
        self._mounted = []
        self.node, self._executor = rclpy.create_node("bench"), SingleThreadedExecutor()
        self._executor.add_node(self.node)
        self.callback(self.node.destroy_node)
        self.callback(self._executor.shutdown)
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 10)
        self._static = self.node.create_publisher(TFMessage, "/tf_static", LATCHED)

    def _on_diagnostics(self, message):
        for status in message.status:
            values = {each.key: each.value for each in status.values}
            self.statuses[status.name] = {
                **values,
                "level": status.level,
                "message": status.message,
            }

    def spawn(self, *command, env=None):
        self._count += 1
        process = Process(command, self.folder / f"process{self._count}.log", env)
        self.callback(process.stop)
        return process

    def se23(self, *arguments):
        return self.spawn(sys.executable, "-m", "se23_estimator", *arguments)

    def filter(self, *assignments, mountings=None, namespace="", reliable=True, arguments=()):
        """Start a filter node, with its sensors at the base unless `mountings` says otherwise."""
        self.mount({"imu0": Pose(), "camera": Pose()} if mountings is None else mountings)
        words = [word for each in assignments for word in ("-p", each)]
        process = self.se23(
            "node", "--ros-args", "-r", f"__ns:={namespace or '/'}", *words, *arguments
        )
        return Filter(self, process, namespace, reliable)

    def mount(self, children, parent="base_link"):
        self._mounted += transforms(parent, children).transforms
        self.announce_mountings()

    def announce_mountings(self):
        self._static.publish(TFMessage(transforms=self._mounted))

    def listen(self, kind, topic):
        heard = []
        self.node.create_subscription(kind, topic, lambda message: heard.append(message), 5000)
        return heard

    def spin(self, seconds):
        deadline = time.monotonic() + seconds
        self._executor.spin_once(timeout_sec=0.0)
        while (left := deadline - time.monotonic()) > 0.0:
            self._executor.spin_once(timeout_sec=left)

    def wait(self, condition):
        deadline = time.monotonic() + PATIENCE_S
        while not (result := condition()):
            assert time.monotonic() < deadline, f"gave up waiting; diagnostics: {self.statuses}"
            self.spin(0.002)
        return result

    def call(self, kind, name, request=None):
        client = self.node.create_client(kind, name)
        self.wait(client.service_is_ready)
        self.spin(0.2)  # The way back is discovered a little after the way there.
        future = client.call_async(request or kind.Request())
        self.wait(future.done)
        self.node.destroy_client(client)
        return future.result()


class Filter:
    def __init__(self, bench, process, namespace, reliable):
        self.bench, self.process, self.name = bench, process, f"{namespace}/se23_estimator"
        policy = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        quality = QoSProfile(depth=1000, reliability=policy)
        self.imu = bench.node.create_publisher(Imu, f"{namespace}/imu", quality)
        self.features = bench.node.create_publisher(PointCloud2, f"{namespace}/features", quality)
        self.odometry = bench.listen(Odometry, f"{namespace}/odometry")
        bench.wait(lambda: self.name in bench.statuses and self._is_connected())
        # A latched message can take a late joiner seconds to fetch; a fresh one arrives at once.
        bench.spin(0.2)
        bench.announce_mountings()
        bench.spin(0.3)

    def _is_connected(self):
        inputs = self.imu.get_subscription_count() and self.features.get_subscription_count()
        return inputs and self.bench.node.count_publishers(
            self.name.replace("se23_estimator", "odometry")
        )

    @property
    def status(self):
        return self.bench.statuses[self.name]

    @property
    def position(self):
        return np.array(xyz(self.odometry[-1].pose.pose.position))

    def publish(self, event):
        if isinstance(event, FeatureFrame):
            self.features.publish(cloud_message(event))
        elif isinstance(event, ImuSample):
            self.imu.publish(imu_message(event))

    def send(self, events, speed=4.0, each=None):
        """Publish at a multiple of real time."""
        due, last_ns = time.monotonic(), events[0].stamp_ns
        for event in events:
            due += min(max(event.stamp_ns - last_ns, 0) * 1e-9, 0.1) / speed
            last_ns = event.stamp_ns
            self.bench.spin(due - time.monotonic())
            if each is not None:
                each(event)
            self.publish(event)

    def follow(self, events, **options):
        """Send the events, and wait for the odometry of the last."""
        if len(events) > 1:
            self.send(events[:-1], **options)
            self.bench.spin(0.2)  # Frames may trail the samples; the last answer should hold them.
        self.send(events[-1:], **options)
        self.bench.wait(
            lambda: self.odometry and stamp_of(self.odometry[-1]) == events[-1].stamp_ns
        )

    def follow_exactly(self, events, batch=15, **options):
        """As `follow`, but wait until each batch of frames is fused.

        A busy computer would otherwise shed some, or answer before the last have come.
        """
        frames = [i for i, each in enumerate(events) if isinstance(each, FeatureFrame)]
        start = 0
        for end in [*frames[batch::batch], len(events) - 1]:
            self.send(events[start:end], **options)
            self.reports("frames_used", sum(i < end for i in frames))
            start = end
        self.follow(events[start:], **options)

    def listen_to_trust(self):
        heard = []
        self.bench.node.create_subscription(
            Bool, "/trusted", lambda m: heard.append(m.data), LATCHED
        )
        self.bench.wait(lambda: heard)
        return heard

    def set(self, values):
        """Change parameters, all or none, and return the node's answer."""
        messages = [Parameter(name, value=each).to_parameter_msg() for name, each in values.items()]
        request = SetParametersAtomically.Request(parameters=messages)
        service = f"{self.name}/set_parameters_atomically"
        return self.bench.call(SetParametersAtomically, service, request).result

    def says(self, cause):
        """Wait until a warning is both in the diagnostics and in the log, and return it."""
        message = self.bench.wait(lambda: self.status.get(f"warning.{cause}"))
        assert self.status["level"] != b"\x00"
        self.bench.wait(lambda: message[-25:] in self.process.log)
        return message

    def reports(self, key, value):
        return self.bench.wait(lambda: self.status.get(key) == str(value))
