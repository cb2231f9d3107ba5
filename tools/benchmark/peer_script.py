"""What a GTSAM user would write: read a uniform bag with rosbags, filter, write a CSV.

Usage: peer_script.py BAG CSV QX QY QZ QW PX PY PZ BGX BGY BGZ BAX BAY BAZ
"""

import sys
from pathlib import Path

import numpy as np
from peer import Peer
from rosbags.rosbag2 import Reader
from rosbags.typesys import Stores, get_typestore

POINT = np.dtype([("point", "<f4", 3), ("id", "<u4"), ("landmark", "<f8", 3)])
ROW = "%d" + ",%.6f" * 10 + "\n"


def main(bag: str, out: str, *numbers: str) -> None:
    start = np.array(numbers, dtype=float)
    store, noise = get_typestore(Stores.ROS2_JAZZY), 0.05**2 * np.eye(90)
    peer, cloud, last, last_ns = None, None, np.zeros(6), 0
    with Reader(Path(bag)) as reader, open(out, "w") as rows:
        wanted = [each for each in reader.connections if each.topic in ("/imu", "/features")]
        for connection, stamp_ns, data in reader.messages(wanted):
            message = store.deserialize_cdr(data, connection.msgtype)
            if connection.topic == "/features":
                cloud = np.frombuffer(message.data, POINT)
                continue
            w, a = message.angular_velocity, message.linear_acceleration
            reading = np.array([w.x, w.y, w.z, a.x, a.y, a.z]) - start[7:]
            if peer is not None:
                mean = 0.5 * (reading + last)
                peer.filter.predict(mean[:3], mean[3:], (stamp_ns - last_ns) * 1e-9)
            if cloud is not None:
                peer = peer or Peer(start[:4], start[4:7], np.zeros(3), 1e-3, 3e-2)
                peer.update(cloud["point"].astype(float), cloud["landmark"], noise)
            if peer is not None:
                rows.write(ROW % (stamp_ns, *peer.row()))
            cloud, last, last_ns = None, reading, stamp_ns


if __name__ == "__main__":
    main(*sys.argv[1:])
