"""Packaging for both colcon (ament_python) and pip."""

import sys
from glob import glob

from setuptools import find_packages, setup

NAME = "se23_estimator"

# pip puts the commands into bin/, and colcon under lib/. Small scripts fill in the other place.
FOR_PIP = {"bdist_wheel", "editable_wheel", "dist_info"} & set(sys.argv)

setup(
    name=NAME,
    version="0.1.0",
    description="Attitude, position and velocity from an IMU and landmarks, on SE2(3)",
    license="Apache-2.0",
    maintainer="se23_estimator maintainers",
    maintainer_email="maintainers@se23-estimator.example",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={NAME: ["py.typed"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        (f"share/{NAME}/launch", glob("launch/*.launch.py")),
        (f"share/{NAME}/config", glob("config/*")),
        (f"lib/{NAME}", glob("resource/libexec/*")) if FOR_PIP else ("bin", ["resource/se23"]),
    ],
    python_requires=">=3.10",
    install_requires=[
        *("numpy>=1.21", "scipy>=1.8", "PyYAML", "matplotlib", "tqdm", "pyproj>=3.3"),
        *("rosbags>=0.11", "lz4", "backports.zstd; python_version < '3.14'"),
    ],
    extras_require={
        "vision": ["opencv-python-headless>=4.7"],
        "apriltag": ["pyapriltags"],
        "test": ["pytest", "hypothesis"],
    },
    entry_points={
        "console_scripts": [
            f"se23 = {NAME}.cli:main",
            f"filter_node = {NAME}.cli:filter_node",
            f"mono_node = {NAME}.cli:mono_node",
            f"stereo_node = {NAME}.cli:stereo_node",
            f"tag_node = {NAME}.cli:tag_node",
            f"truth_path_node = {NAME}.cli:truth_path_node",
        ]
    },
    zip_safe=False,
)
