"""A sensor as a user writes it, and messages for it and for the manual's depth sensor."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from se23_estimator import Pose, Sensor
from se23_estimator.datasets.flight import Flight
from se23_estimator.datasets.made_features import truth_at_frames

ANCHORS = np.array([(x, y, z) for x in (-6.0, 7.0) for y in (-5.0, 6.0) for z in (-1.5, 3.0)])
ANTENNA = Pose(position=(0.2, -0.1, 0.3))


class Uwb(Sensor):
    """Ranges to eight anchors, as the positions of a JointState."""

    message_type = "sensor_msgs/msg/JointState"

    def read(self, message: Any) -> tuple[Any, Any]:
        return message.position, 0.05**2 * np.eye(8)

    def predict(self, at: Any) -> Any:
        return np.linalg.norm(ANCHORS - at.position, axis=1)


def stamped(stamp_ns: int, frame: str = "", **fields: Any) -> SimpleNamespace:
    stamp = SimpleNamespace(sec=stamp_ns // 10**9, nanosec=stamp_ns % 10**9)
    header = SimpleNamespace(stamp=stamp, frame_id=frame)
    return SimpleNamespace(stamp_ns=stamp_ns, header=header, **fields)


def ranges(
    flight: Flight, mount: Pose = ANTENNA, bad: float = 1.2, stddev: float = 0.05, seed: int = 0
) -> list[SimpleNamespace]:
    """Ten times a second. Anchor 3 reads `bad` metres long."""
    truth = truth_at_frames(flight, 10.0).carrying(mount)
    values = np.linalg.norm(truth.positions[:, None] - ANCHORS, axis=2) + bad * np.eye(8)[3]
    values += np.random.default_rng([seed, 80]).normal(0.0, stddev, values.shape)
    rows = zip(truth.stamps_ns.tolist(), values, strict=True)
    return [stamped(stamp_ns, "antenna", position=each) for stamp_ns, each in rows]


def pressures(flight: Flight, mount: Pose = ANTENNA, offset: float = 0.15) -> list[SimpleNamespace]:
    truth = truth_at_frames(flight, 20.0).carrying(mount)
    depths = offset - truth.positions[:, 2] + np.random.default_rng(81).normal(0, 0.02, len(truth))
    rows = zip(truth.stamps_ns.tolist(), (101325.0 + 9810.0 * depths).tolist(), strict=True)
    return [stamped(stamp_ns, "antenna", fluid_pressure=each) for stamp_ns, each in rows]
