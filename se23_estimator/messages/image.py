"""sensor_msgs/Image and CompressedImage to grey pixels, without cv_bridge."""

from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.geometry.rotation import Array
from ..vision.opencv import cv2, decode_picture, eight_bits

# Bytes a pixel, and OpenCV's conversion. It names a Bayer pattern from its second row and column.
_ENCODINGS = {
    "mono8": (1, None),
    "8UC1": (1, None),
    "mono16": (2, None),
    "16UC1": (2, None),
    "rgb8": (3, cv2.COLOR_RGB2GRAY),
    "bgr8": (3, cv2.COLOR_BGR2GRAY),
    "8UC3": (3, cv2.COLOR_BGR2GRAY),
    "rgba8": (4, cv2.COLOR_RGBA2GRAY),
    "bgra8": (4, cv2.COLOR_BGRA2GRAY),
    "yuv422": (2, cv2.COLOR_YUV2GRAY_UYVY),
    "yuv422_yuy2": (2, cv2.COLOR_YUV2GRAY_YUY2),
    "uyvy": (2, cv2.COLOR_YUV2GRAY_UYVY),
    "yuyv": (2, cv2.COLOR_YUV2GRAY_YUY2),
    "bayer_rggb8": (1, cv2.COLOR_BayerBG2GRAY),
    "bayer_bggr8": (1, cv2.COLOR_BayerRG2GRAY),
    "bayer_gbrg8": (1, cv2.COLOR_BayerGR2GRAY),
    "bayer_grbg8": (1, cv2.COLOR_BayerGB2GRAY),
}


def grey_pixels(image: Any) -> Array:
    if hasattr(image, "format"):
        return decode_picture(image.data, f"a compressed image ({image.format[:40]!r})")
    if image.encoding not in _ENCODINGS:
        known = ", ".join(_ENCODINGS)
        raise InputError(f"image encoding {image.encoding!r} is not supported; use one of {known}")
    size, conversion = _ENCODINGS[image.encoding]
    height, width = image.height, image.width
    if not height * width or image.step < width * size or len(image.data) != height * image.step:
        raise InputError(
            f"an image's sizes do not add up: {width}x{height}, step {image.step},"
            f" but {len(image.data)} bytes of data"
        )
    rows = np.frombuffer(image.data, np.uint8).reshape(height, image.step)[:, : width * size]
    rows = np.ascontiguousarray(rows)
    if conversion is not None:
        return cv2.cvtColor(rows.reshape(height, width, size), conversion)
    if size == 1:
        return rows
    return eight_bits(rows.view(">u2" if image.is_bigendian else "<u2"))
