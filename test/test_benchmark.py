import pkgutil
from importlib import import_module
from importlib.util import find_spec

import pytest

import benchmark


@pytest.mark.skipif(
    not all(map(find_spec, ("gtsam", "rclpy", "cv2"))), reason="it needs GTSAM, ROS 2 and OpenCV"
)
def test_every_section_of_the_benchmark_imports():
    sections = import_module("benchmark.__main__").SECTIONS
    assert set(sections) <= {module.name for module in pkgutil.iter_modules(benchmark.__path__)}
    assert all(callable(import_module(f"benchmark.{name}").measure) for name in sections)
