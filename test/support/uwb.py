"""A sensor as a user writes it: ranges to eight anchors, as the positions of a JointState."""

import numpy as np

from se23_estimator import Sensor

ANCHORS = np.array([(x, y, z) for x in (-6.0, 7.0) for y in (-5.0, 6.0) for z in (-1.5, 3.0)])


class Uwb(Sensor):
    message_type = "sensor_msgs/msg/JointState"

    def read(self, message):
        return message.position, 0.05**2 * np.eye(8)

    def predict(self, at):
        return np.linalg.norm(ANCHORS - at.position, axis=1)
