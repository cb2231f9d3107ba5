"""OpenCV, with the way to install it in the error, and what it does with a `Camera`."""

import struct
from dataclasses import replace

import numpy as np

from ..core.errors import InputError
from ..core.geometry import rotation as rot
from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from .camera import LONGEST_SIDE, Camera

try:
    import cv2
except ImportError as error:
    raise InputError(
        'cameras need OpenCV: run `pip install ".[vision]"` in the checkout, or'
        " `apt install python3-opencv`"
    ) from error

_CLOSELY = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 40, 1e-6)


def eight_bits(deep: Array) -> Array:
    """Return a deep picture in eight bits, scaled by its brightest pixel.

    Ten- and twelve-bit cameras use sixteen-bit encodings too.
    """
    return (deep >> max(int(deep.max()).bit_length() - 8, 0)).astype(np.uint8)


def decode_picture(data: bytes, name: str) -> Array:
    if max(size := _declared_size(bytes(data[: 2**18]))) > LONGEST_SIDE:
        raise InputError(
            f"{name} is {size[0]}x{size[1]}; the limit is {LONGEST_SIDE} pixels a side"
        )
    flags = cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION
    try:
        pixels = cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    except cv2.error:
        pixels = None
    if pixels is None or pixels.dtype.kind != "u":
        raise InputError(f"{name} is not a readable picture")
    return pixels if pixels.dtype == np.uint8 else eight_bits(pixels)


def _declared_size(head: bytes) -> tuple[int, ...]:
    """Read a PNG's or a JPEG's width and height. OpenCV tells them only after unpacking it all."""
    if head.startswith(b"\x89PNG") and len(head) >= 24:
        return struct.unpack_from(">II", head, 16)
    at = 2
    while head.startswith(b"\xff\xd8") and at + 9 <= len(head):
        if head[at + 1] in (0xC0, 0xC1, 0xC2):
            return struct.unpack_from(">HH", head, at + 5)[::-1]
        at += 2 + struct.unpack_from(">H", head, at + 2)[0]
    return 0, 0


def undistorted(camera: Camera, pixels: Array) -> Array:
    """Return where raw pixels lie on the plane z = 1."""
    points = np.ascontiguousarray(pixels, dtype=float).reshape(-1, 1, 2)
    if camera.model == "equidistant":
        plane = cv2.fisheye.undistortPoints(points, camera.k, camera.d)
    elif hasattr(cv2, "undistortPointsIter"):
        plane = cv2.undistortPointsIter(points, camera.k, camera.d, None, None, _CLOSELY)
    else:
        plane = cv2.undistortPoints(points, camera.k, camera.d, criteria=_CLOSELY)
    return plane.reshape(pixels.shape)


def distorted(camera: Camera, plane: Array) -> Array:
    """Undo `undistorted`."""
    if camera.model == "equidistant":
        points = np.ascontiguousarray(plane, dtype=float).reshape(-1, 1, 2)
        return cv2.fisheye.distortPoints(points, camera.k, camera.d).reshape(plane.shape)
    # OpenCV's projectPoints would also compute Jacobians, at ten times the cost.
    x, y = plane[..., 0], plane[..., 1]
    if camera.d.any():
        k1, k2, p1, p2, k3, k4, k5, k6 = np.pad(camera.d, (0, 8 - len(camera.d))).tolist()
        r = x * x + y * y
        radial = (1.0 + r * (k1 + r * (k2 + r * k3))) / (1.0 + r * (k4 + r * (k5 + r * k6)))
        radial += 2.0 * (p1 * y + p2 * x)
        x, y = x * radial + p2 * r, y * radial + p1 * r
    (fx, _, cx), (_, fy, cy), _ = camera.k
    return np.stack([fx * x + cx, fy * y + cy], axis=-1)


def rectifying_maps(camera: Camera) -> tuple[Array, Array]:
    library = cv2.fisheye if camera.model == "equidistant" else cv2
    size = (camera.width, camera.height)
    return library.initUndistortRectifyMap(
        camera.k, camera.d, camera.r, camera.p[:, :3].copy(), size, cv2.CV_16SC2
    )


def as_stereo_pair(left: Camera, right: Camera, left_T_right: Pose) -> tuple[Camera, Camera]:
    """Fill in r and p, so that a point has the same row in both rectified images."""
    if left_T_right.position[0] < 0.7 * np.linalg.norm(left_T_right.position) + 1e-4:
        raise InputError(
            "the second camera must sit to the right of the first; check their poses and order"
        )
    right_T_left, back = left_T_right.inverse(), right.frame_R_picture.T
    turn = back @ rot.to_matrix(right_T_left.q_xyzw) @ left.frame_R_picture
    shift = back @ np.reshape(right_T_left.position, (3, 1))
    size = (left.width, left.height)
    if left.model == "equidistant":
        # A fisheye's whole view fits on no plane, so keep its focal length and crop.
        plain = (left.k, np.zeros(5), left.k, np.zeros(5), size, turn, shift)
        r_left, r_right = cv2.stereoRectify(*plain)[:2]
        focal = left.k[0, 0]
        p_left = np.array([[focal, 0, size[0] / 2, 0], [0, focal, size[1] / 2, 0], [0, 0, 1, 0]])
        p_right = p_left.copy()
        p_right[0, 3] = -focal * np.linalg.norm(shift)
    else:
        r_left, r_right, p_left, p_right = cv2.stereoRectify(
            left.k, left.d, right.k, right.d, size, turn, shift, alpha=0.0
        )[:4]
    return replace(left, r=r_left, p=p_left), replace(right, r=r_right, p=p_right)
