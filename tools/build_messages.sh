#!/usr/bin/env bash
# Generate the types of one package that the tests need and the ROS 2 wheels lack, into the given venv.
# The package is written to a temporary folder so that no colcon workspace ever finds it.
set -euo pipefail
venv=$1
name=$2
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
echo "Generating $name"

mkdir "$work/msg"
if [ "$name" = tf2_msgs ]; then
    needs=geometry_msgs
    echo "geometry_msgs/TransformStamped[] transforms" >"$work/msg/TFMessage.msg"
elif [ "$name" = robot_localization ]; then
    needs=geometry_msgs
    mkdir "$work/srv"
    # GeoPoint belongs to geographic_msgs. Its fields are all that the node knows of it.
    printf 'float64 %s\n' latitude longitude altitude >"$work/msg/GeoPoint.msg"
    printf '%s\n' "GeoPoint ll_point" --- "geometry_msgs/Point map_point" >"$work/srv/FromLL.srv"
    printf '%s\n' "geometry_msgs/Point map_point" --- "GeoPoint ll_point" >"$work/srv/ToLL.srv"
else
    needs=std_msgs
    "$venv/bin/python" - "$work/msg" <<'PYTHON'
import pathlib, sys
from se23_estimator.datasets.bag_reader import APRILTAG_MESSAGES
for name, text in APRILTAG_MESSAGES.items():
    pathlib.Path(sys.argv[1], f"{name}.msg").write_text(text + "\n")
PYTHON
fi
cat >"$work/package.xml" <<XML
<package format="3">
  <name>$name</name>
  <version>0.0.0</version>
  <description>Message types for the tests</description>
  <maintainer email="maintainers@se23-estimator.example">se23_estimator maintainers</maintainer>
  <license>Apache-2.0</license>
  <depend>$needs</depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export><build_type>ament_cmake</build_type></export>
</package>
XML
cat >"$work/CMakeLists.txt" <<CMAKE
cmake_minimum_required(VERSION 3.20)
project($name)
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package($needs REQUIRED)
rosidl_generate_interfaces($name $(cd "$work" && echo */*.*) DEPENDENCIES $needs)
ament_package()
CMAKE

# The wheels name include folders that existed only where they were built.
sed -i 's#"/opt/python[^"]*"#""#' "$venv"/share/*/cmake/*generator_pyExport.cmake
export VIRTUAL_ENV=$venv PATH=$venv/bin:$PATH
{
    cmake -S "$work" -B "$work/build" -DBUILD_TESTING=OFF -DPython3_EXECUTABLE="$venv/bin/python" \
        -DCMAKE_INSTALL_PREFIX="$venv" -DCMAKE_PREFIX_PATH="$venv" &&
        cmake --build "$work/build" --parallel 2 &&
        cmake --install "$work/build"
} >"$work/log" 2>&1 || {
    tail -n 30 "$work/log" >&2
    echo "Could not build $name. It needs g++ and the Python headers (python3-dev)." >&2
    exit 1
}
