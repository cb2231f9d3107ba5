"""The filter node. Subscriptions only queue; each tick runs the filter and publishes."""

import gc
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.duration import Duration
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import Bool
from std_srvs.srv import Trigger

from ..core.config import Config
from ..core.errors import InputError
from ..core.geometry.pose import checked_pose
from ..core.headers import frame_of
from ..core.parameters import Parameter
from ..core.types import Diagnosis, Estimate
from ..files.calibration_files import calibration_figures
from ..files.parameter_files import FILTER_NODE, Sources
from ..files.tag_maps import load_tag_map
from ..intake.intake import Intake, estimator_for
from ..messages import cdr
from ..messages.common import xyz, xyzw
from .base import BaseNode
from .displays import DISPLAY_PERIOD_S, MarkerDisplay, MeasuredDisplay, PathDisplay
from .geodetic import GeodeticOutput
from .inbox import Inbox
from .saving import SAVING_PERIOD_S, StateSaver, save_calibration, save_map
from .session import run_node
from .silence import SilenceWatch
from .tf import Transforms

_GRAPH_PERIOD_S, _REPORT_PERIOD_S = 0.1, 0.5
_STALE_S = 0.7
"""An estimate that has not advanced for this long says nothing of where the vehicle is now."""

_RATES = {"imu": "imu_rate_hz", "features": "frame_rate_hz"}


class FilterNode(BaseNode):
    def __init__(self, sources: Sources) -> None:
        super().__init__(FILTER_NODE, Config(), sources)
        config: Config = self.settings
        estimator = self._estimator
        self._tags = load_tag_map(Path(config.tag_map), config.tag_size) if config.tag_map else {}
        self._transforms = Transforms(self, config, estimator.health)
        self._intake = Intake(estimator, self._transforms.frames)
        self._inbox = Inbox(self, self._intake, estimator.health, [*estimator.channels.values()])
        self._geodetic = GeodeticOutput(self, estimator)
        self._estimate: Estimate | None = None
        self._published_ns: int | None = None
        self._advanced_at = 0.0

        self._publisher = self.create_publisher(Odometry, "odometry", 100)
        if config.publish_odom_tf:
            self._local_publisher = self.create_publisher(Odometry, "odometry/local", 100)
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._trust = self.create_publisher(Bool, "trusted", latched)
        self._trusted: bool | None = None
        self._say_trusted(False)
        self._path = PathDisplay(self, "path", config.path_length)
        self._markers = MarkerDisplay(self, estimator, self._tags)
        self._measured = MeasuredDisplay(self, estimator)
        self._watched = {"imu": self._inbox.imu, "features": self._inbox.features}
        self._silence = SilenceWatch(self, self._watched)
        self.create_subscription(PoseWithCovarianceStamped, "initialpose", self._on_pose, 1)
        self.create_service(Trigger, "~/reset", self._on_reset)
        self.create_service(Trigger, "~/save_map", partial(self._save, save_map))
        self.create_service(Trigger, "~/save_calibration", partial(self._save, save_calibration))

        self._logged: Counter[str] = Counter()
        self._state = ""
        self.schedule.every(1.0 / config.rate, self._tick)
        self.schedule.every(DISPLAY_PERIOD_S, self._display)
        self.schedule.every(_GRAPH_PERIOD_S, self._follow_graph)
        self.schedule.every(_REPORT_PERIOD_S, self._report)
        self._saver = StateSaver(keeper, estimator) if (keeper := self._intake.keeper) else None
        if self._saver is not None:
            self.schedule.every(SAVING_PERIOD_S, self._saver.save_soon)
        self.schedule.at_shutdown = self._finish
        # What exists now lives for good. Unfrozen, it is swept in pauses of many timer periods.
        gc.freeze()

    def prepare(self) -> Iterable[tuple[str, Parameter, Any]]:
        self._estimator = estimator_for(self.settings)
        return self._estimator.definitions()

    def apply(self, changes: Mapping[str, Any]) -> None:
        self._estimator.configure(changes)
        self.settings = self._estimator.config

    def _finish(self) -> None:
        self._say_trusted(False)
        if self._saver is not None:
            self._saver.finish()
            self._log_warnings(None)
        self._trust.wait_for_all_acked(Duration(seconds=1))

    def _tick(self) -> None:
        self._inbox.drain()
        if self._estimator.history.newest_ns != self._published_ns:
            self._advanced_at = time.monotonic()
            self._publish()
        elif self._is_stale():
            self._say_trusted(False)

    def _is_stale(self) -> bool:
        """Tell whether the IMU is silent, or sends only samples that are dropped."""
        return time.monotonic() - self._advanced_at > _STALE_S

    def _publish(self) -> None:
        self._published_ns = self._estimator.history.newest_ns
        self._estimate = estimate = self._estimator.interpolated_estimate()
        self._say_trusted(self._estimator.trusts(estimate) and not self._is_stale())
        config, base = self.settings, self.settings.base_frame
        local = self._estimator.local_estimate() if config.publish_odom_tf else None
        if (latest := self._estimator.history.latest) is not None:
            self._transforms.publish(estimate, local, latest, config)
        if local is not None and self._local_publisher.get_subscription_count():
            self._local_publisher.publish(cdr.write_odometry(config.odom_frame, base, local))
        if estimate is not None:
            self._publisher.publish(cdr.write_odometry(config.map_frame, base, estimate))
            self._geodetic.publish(estimate)
            self._path.add(estimate.stamp_ns, config.map_frame, estimate)

    def _say_trusted(self, trusted: bool) -> None:
        if trusted != self._trusted:
            self._trusted = trusted
            self._trust.publish(Bool(data=trusted))

    def _display(self) -> None:
        state = "input ended" if self._silence.ended else self._estimator.monitor.state()
        self._markers.publish(self._estimate, state)
        self._path.publish()
        self._measured.publish(self._intake.last_frame)

    def _follow_graph(self) -> None:
        self._transforms.fetch_static()
        self._inbox.follow_publishers()
        self._geodetic.follow_datum()
        # The cloud is not missed on a robot that has other sources, and none of it.
        features, heard = self._inbox.features, [t.input for t in self._inbox.sources if t.input]
        heard = [each for each in heard if each.heard_at]
        is_expected = features.heard_at or self._estimator.features.is_awaited()
        if (
            is_expected
            or self.count_publishers(features.name)
            or not (heard or self.settings.sources)
        ):
            self._watched["features"] = features
        else:
            self._watched.pop("features", None)

    def _report(self) -> None:
        self._transforms.check_rivals(self.settings)
        self._inbox.check_load()
        faults = [
            (c, fault) for c in self._estimator.channels.values() for fault in c.faults.items()
        ]
        for channel, (cause, message) in faults:  # Said even before the IMU's first sample.
            self._estimator.health.warn(cause, message, source=channel.name)
        faults = [each for each in faults if each[0].is_named or not each[0].topic_fault]
        status = self._estimator.status()
        values, warnings = asdict(status), status.warnings
        del values["drops"], values["warnings"]
        values = {"diagnosis": values.pop("diagnosis"), **values, "trusted": bool(self._trusted)}
        for name, text in self._silence.check().items():
            warnings[f"{name}_silent"], values[_RATES[name]] = text, 0.0
        diagnosis = status.diagnosis
        self._log_warnings(diagnosis)
        if status.state != self._state:
            self._state = status.state
            self.get_logger().info(status.state)

        level = DiagnosticStatus.OK
        stopped = status.imu_samples and ("imu_silent" in warnings or self._estimator.is_stalled)
        if status.state == "diverged" or stopped or diagnosis is not None or faults:
            level = DiagnosticStatus.ERROR
        elif warnings or status.state != "tracking":
            level = DiagnosticStatus.WARN
        values.update({f"dropped.{cause}": count for cause, count in status.drops.items()})
        if self.is_diagnosed:
            values.update(calibration_figures(self._estimator.calibration()))
        self.diagnose(level, status.state, values, warnings)

    def _log_warnings(self, diagnosis: Diagnosis | None) -> None:
        health = self._estimator.health
        fresh, active = health.counts - self._logged, health.active()
        for cause in filter(fresh.__contains__, health.messages):
            is_diagnosis = diagnosis is not None and cause == diagnosis.cause
            self.say(
                cause, str(diagnosis) if is_diagnosis else active.get(cause, health.messages[cause])
            )
        self._logged = health.counts.copy()

    def _on_pose(self, message: PoseWithCovarianceStamped) -> None:
        pose, frame = message.pose.pose, frame_of(message)
        try:
            if frame != self.settings.map_frame:
                raise InputError(
                    f"it is in frame {frame!r}; set RViz's frame to {self.settings.map_frame!r}"
                )
            self._estimator.set_pose(checked_pose(xyzw(pose.orientation), xyz(pose.position), "it"))
        except InputError as error:
            self._estimator.health.drop("bad_initialpose", f"ignored an initialpose: {error}")
            return
        self._path.clear()
        self._publish()
        x, y, z = xyz(pose.position)
        when = "went to" if self._estimate else "will start, at the first IMU sample, from"
        self.get_logger().info(f"{when} the given pose at ({x:.2f}, {y:.2f}, {z:.2f})")

    def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._inbox.clear()
        self._estimator.reset()
        self._path.clear()
        response.success, response.message = True, "the filter starts anew"
        return response

    def _save(
        self, write: Callable[..., str], _: Trigger.Request, response: Trigger.Response
    ) -> Trigger.Response:
        try:
            response.success, response.message = True, write(self._estimator, self._tags)
        except (ValueError, OSError) as error:
            response.success, response.message = False, str(error)
        return response


def main(arguments: Sequence[str]) -> None:
    run_node(FilterNode, arguments)
