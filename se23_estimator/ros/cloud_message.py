"""A feature frame as an rclpy message."""

import array
from typing import Any

from sensor_msgs.msg import PointCloud2, PointField

from ..core.types import FeatureFrame
from ..messages.cloud import pack


def cloud_message(frame: FeatureFrame, header: Any) -> PointCloud2:
    packed = pack(frame)
    return PointCloud2(
        header=header,
        height=1,
        width=packed.width,
        fields=[PointField(name=n, offset=o, datatype=d, count=c) for n, o, d, c in packed.fields],
        point_step=packed.point_step,
        row_step=len(packed.data),
        data=array.array("B", packed.data),
        is_dense=True,
    )
