"""What the cameras' nodes share: a camera's messages in, and feature clouds out."""

import time
from collections.abc import Callable, Sequence
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import TransformStamped
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage

from ..core.errors import InputError
from ..core.headers import frame_of, stamp_of
from ..core.types import FeatureFrame
from ..files.parameter_files import Sources
from ..messages.cameras import Pairing
from ..messages.odometry import fill_transform
from ..vision.camera_files import load_cameras
from .base import BaseNode
from .camera_input import CameraInput, figures_of
from .cloud_message import cloud_message
from .inputs import LATCHED

FrontEnd = Callable[[list[Any]], tuple[list[FeatureFrame], dict[str, str]]]
"""Takes a message from each camera to frames, and to what was wrong with them, by cause."""

_ACTIVE_S = 2.0
_POLL_S = 0.004


class CameraNode(BaseNode):
    """Listens to one camera or two, the reference camera first."""

    def __init__(self, name: str, defaults: Any, sources: Sources) -> None:
        super().__init__(name, defaults, sources)
        self.filed = load_cameras(self.settings.files)
        self.cameras: Sequence[CameraInput] = ()
        self._publisher = self.create_publisher(PointCloud2, "features", 10)
        self._front_ends: dict[str, tuple[list[Any], FrontEnd]] = {}
        """For each frame: the calibration that it was made for, and the front end."""
        self._mount_publisher: Any = None
        self._problems: dict[str, tuple[str, float]] = {}
        self._values: dict[str, Any] = {"frames": 0, "points": 0, "processing_s": 0.0}
        if self.settings.imu_frame and not (self.filed and self.filed[0].imu_T_camera):
            raise InputError("parameter imu_frame needs a camera_file that has T_cam_imu")

    def listen(self, *cameras: CameraInput) -> None:
        self.cameras, self._pairing = cameras, Pairing(len(cameras))
        if len(cameras) == 1:  # Of a camchain's cameras, the one of its topic goes first.
            own = cameras[0].source.name.removesuffix("/compressed").strip("/")
            self.filed.sort(key=lambda each: each.topic.strip("/") != own)
        self.schedule.every(_POLL_S, self._take)
        for camera in cameras:
            self.schedule.every(0.1, camera.follow_publishers)
        self.schedule.every(1.0, self._report)

    def make_front_end(self, first: list[Any], infos: list[Any]) -> FrontEnd:
        """Return the front end for the calibration as it is now, given the first messages."""
        raise NotImplementedError

    def taken(self, camera: CameraInput) -> list[Any]:
        """Return the messages to process, of those that wait."""
        return camera.take()

    def complain(self, cause: str, message: str) -> None:
        self._problems[cause] = message, time.monotonic()
        self.say(cause, message)

    def _take(self) -> None:
        arrived = [
            (side, each) for side, camera in enumerate(self.cameras) for each in self.taken(camera)
        ]
        for camera in self.cameras:
            if arrived or camera.info is None:
                camera.take_infos()
        for side, message in sorted(arrived, key=lambda each: stamp_of(each[1])):
            if messages := self._pairing.add(side, message):
                self._process(messages)
            elif self._pairing.is_failing:
                self.complain("unpaired", Pairing.UNPAIRED)

    def _process(self, messages: list[Any]) -> None:
        started, header = time.perf_counter(), messages[0].header
        try:
            if (front_end := self._front_end_of(messages)) is None:
                return
            if self.settings.imu_frame:
                header.frame_id = header.frame_id or "cam0"
                self._publish_mount(frame_of(messages[0]))
            frames, warnings = front_end(messages)
        except InputError as error:
            self.complain("bad_image", str(error))
            return
        for cause, message in warnings.items():
            self.complain(cause, message)
        for frame in frames:
            self._publisher.publish(cloud_message(frame, header))
        self._values["frames"] += 1
        points = sum(len(each.points) for each in frames)
        self._values.update(points=points, processing_s=time.perf_counter() - started)

    def _front_end_of(self, messages: list[Any]) -> FrontEnd | None:
        """Return None until the calibration has come."""
        frame, made = frame_of(messages[0]), self._front_ends
        if self.filed and made.keys() - {frame}:
            raise InputError("camera_file describes one camera, and the topic has several frames")
        pairs = () if self.filed else zip(self.cameras, messages, strict=True)
        infos = [camera.info_of(frame_of(message)) for camera, message in pairs]
        if any(info is None for info in infos):
            return None
        figures = list(map(figures_of, infos))
        if frame not in made or made[frame][0] != figures:
            made[frame] = figures, self.make_front_end(messages, infos)
        return made[frame][1]

    def _publish_mount(self, frame: str) -> None:
        if self._mount_publisher is None and (mount := self.filed[0].imu_T_camera):
            stamped = TransformStamped(child_frame_id=frame)
            stamped.header.frame_id = self.settings.imu_frame
            fill_transform(stamped, 0, mount)
            self._mount_publisher = self.create_publisher(TFMessage, "/tf_static", LATCHED)
            self._mount_publisher.publish(TFMessage(transforms=[stamped]))

    def _report(self) -> None:
        for camera in self.cameras:
            if silence := self.silence(camera.source.name, camera.source.heard_at):
                self.complain(f"{camera.prefix}image_silent", silence)
            lacking = [] if self.filed else camera.uncalibrated()
            if lacking and (silence := self.silence(camera.info_topic, 0.0)):
                if camera.info is not None:
                    silence = f"no camera_info has the frame {lacking[0]!r}: publish one"
                self.complain(
                    f"{camera.prefix}camera_info_silent", f"{silence}, or set camera_file"
                )
        since = time.monotonic() - _ACTIVE_S
        warnings = {cause: text for cause, (text, at) in self._problems.items() if at > since}
        self._values["lost_images"] = sum(camera.lost for camera in self.cameras)
        self._values["listeners"] = self._publisher.get_subscription_count()
        running = self._values["frames"] > 0
        level = DiagnosticStatus.OK if running and not warnings else DiagnosticStatus.WARN
        self.diagnose(level, "running" if running else "waiting", self._values, warnings)
