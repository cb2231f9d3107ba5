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
    "8UC4": (4, cv2.COLOR_BGRA2GRAY),
    "rgb16": (6, cv2.COLOR_RGB2GRAY),
    "bgr16": (6, cv2.COLOR_BGR2GRAY),
    "16UC3": (6, cv2.COLOR_BGR2GRAY),
    "rgba16": (8, cv2.COLOR_RGBA2GRAY),
    "bgra16": (8, cv2.COLOR_BGRA2GRAY),
    "16UC4": (8, cv2.COLOR_BGRA2GRAY),
    "yuv422": (2, cv2.COLOR_YUV2GRAY_UYVY),
    "yuv422_yuy2": (2, cv2.COLOR_YUV2GRAY_YUY2),
    "uyvy": (2, cv2.COLOR_YUV2GRAY_UYVY),
    "yuyv": (2, cv2.COLOR_YUV2GRAY_YUY2),
    "bayer_rggb8": (1, cv2.COLOR_BayerBG2GRAY),
    "bayer_bggr8": (1, cv2.COLOR_BayerRG2GRAY),
    "bayer_gbrg8": (1, cv2.COLOR_BayerGR2GRAY),
    "bayer_grbg8": (1, cv2.COLOR_BayerGB2GRAY),
}
_ENCODINGS |= {f"{k[:-1]}16": (2, v[1]) for k, v in _ENCODINGS.items() if k.startswith("bayer")}

_PLANAR = ("nv12", "nv21", "nv24")
"""These begin with a plane of grey, and their colour follows it."""

_ENCODINGS |= dict.fromkeys(_PLANAR, (1, None))


def grey_pixels(image: Any) -> Array:
    if hasattr(image, "format"):
        return decode_picture(image.data, f"a compressed image ({image.format[:40]!r})")
    if image.encoding not in _ENCODINGS:
        known = ", ".join(_ENCODINGS)
        raise InputError(f"image encoding {image.encoding!r} is not supported; use one of {known}")
    size, conversion = _ENCODINGS[image.encoding]
    height, width, step, data = image.height, image.width, image.step, image.data
    if image.encoding in _PLANAR:  # Some drivers count the colour into the step.
        step = width if len(data) == height * step > height * width else step
        data = data[: height * step]
    if not height * width or step < width * size or len(data) != height * step:
        raise InputError(
            f"an image's sizes do not add up: {width}x{height}, step {image.step},"
            f" but {len(image.data)} bytes of data"
        )
    rows = np.frombuffer(data, np.uint8).reshape(height, step)[:, : width * size]
    rows = np.ascontiguousarray(rows)
    if "16" in image.encoding:
        rows = eight_bits(rows.view(">u2" if image.is_bigendian else "<u2"))
    return rows if conversion is None else cv2.cvtColor(rows.reshape(height, width, -1), conversion)
