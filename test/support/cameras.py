"""Cameras, pictures of made scenes, and ASL folders of them."""

import numpy as np
import pytest
import yaml

cv2 = pytest.importorskip("cv2", reason="OpenCV is not installed")

from se23_estimator.core.geometry import rotation as rot
from se23_estimator.vision.camera import Camera
from support.flights import sensor_yaml

K = np.array([[450.0, 0.0, 320.0], [0.0, 450.0, 240.0], [0.0, 0.0, 1.0]])


def camera(distortion=(-0.2, 0.05, 0.0, 0.0, 0.0), model="plumb_bob", baseline=0.0):
    p = np.column_stack([K, [-K[0, 0] * baseline, 0.0, 0.0]])
    return Camera(640, 480, model, K, np.array(distortion, dtype=float), np.eye(3), p)


def plain_camera(picture):
    height, width = picture.shape
    return Camera(width, height, "plumb_bob", K, np.zeros(5), np.eye(3), K @ np.eye(3, 4))


def require(detector):
    if detector == "apriltag3":
        pytest.importorskip("pyapriltags", reason="the AprilTag 3 library is not installed")


def camchain(cameras, time_offset=0.0):
    """`cameras` holds each one's lens and its pose on the IMU."""
    chain = {}
    for name, (lens, imu_T_camera) in cameras.items():
        back, matrix = imu_T_camera.inverse(), np.eye(4)
        matrix[:3, :3], matrix[:3, 3] = rot.to_matrix(back.q_xyzw), back.position
        chain[name] = {
            "T_cam_imu": matrix.tolist(),
            "camera_model": "pinhole",
            "distortion_model": "radtan",
            "distortion_coeffs": lens.d[:4].tolist(),
            "intrinsics": lens.k[(0, 1, 0, 1), (0, 1, 2, 2)].tolist(),
            "resolution": [lens.width, lens.height],
            "rostopic": f"/{name}/image_raw",
            "timeshift_cam_imu": time_offset,
        }
    return yaml.safe_dump(chain)


def textured_wall(shift_pixels):
    """A picture of a flat random texture, slid to the left."""
    texture = cv2.GaussianBlur(np.random.default_rng(0).random((480, 900)), (0, 0), 2.5)
    texture = 255.0 * (texture - texture.min()) / np.ptp(texture)
    slide = np.array([[1.0, 0.0, -shift_pixels], [0.0, 1.0, 0.0]])
    return (
        cv2.warpAffine(texture, slide, (640, 480), flags=cv2.INTER_CUBIC)
        .clip(0, 255)
        .astype(np.uint8)
    )


def write_camera(folder, lens, base_T_camera, shots):
    (folder / "data").mkdir(parents=True)
    (folder / "sensor.yaml").write_text(
        sensor_yaml(base_T_camera)
        + "resolution: [640, 480]\nintrinsics: [450.0, 450.0, 320.0, 240.0]\n"
        + f"distortion_model: radial-tangential\ndistortion_coefficients: {lens.d[:4].tolist()}\n"
    )
    rows = ["#timestamp [ns],filename"]
    for stamp_ns, pixels in shots:
        cv2.imwrite(str(folder / "data" / f"{stamp_ns}.png"), pixels)
        rows.append(f"{stamp_ns},{stamp_ns}.png")
    (folder / "data.csv").write_text("\n".join(rows) + "\n")


def write_tag_map(path, tags):
    entries = [
        f"  - {{id: {key}, size: {tag.size}, position: {list(tag.map_T_tag.position)},"
        f" orientation_xyzw: {list(tag.map_T_tag.q_xyzw)}}}\n"
        for key, tag in tags.items()
    ]
    path.write_text("tags:\n" + "".join(entries))
    return path


def tagged_dataset(folder, duration):
    """Return a simulated flight through a tagged room, its dataset and its tag map."""
    from scenes.tag_room import TagRenderer, tags_on_walls
    from se23_estimator.datasets.made_features import room_of
    from se23_estimator.datasets.simulated import simulated_flight
    from support.flights import OPTICAL, write_asl

    flight = simulated_flight(duration)
    tags = tags_on_walls(*room_of(flight.truth), 1.5, 0.35)
    shots = TagRenderer(camera(), tags).along(
        flight.truth.carrying(OPTICAL), flight.stamps_ns[::10]
    )
    write_camera(write_asl(folder, flight) / "mav0/cam0", camera(), OPTICAL, shots)
    return flight, folder, write_tag_map(folder / "tags.yaml", tags)
