#!/usr/bin/env bash
# Generate the one message type of /tf, which the ROS 2 wheels lack, into the given venv.
# The package is written to a temporary folder so that no colcon workspace ever finds it.
set -euo pipefail
venv=$1
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
echo "Generating tf2_msgs/TFMessage"

mkdir "$work/msg"
echo "geometry_msgs/TransformStamped[] transforms" >"$work/msg/TFMessage.msg"
cat >"$work/package.xml" <<'XML'
<package format="3">
  <name>tf2_msgs</name>
  <version>0.0.0</version>
  <description>The message type of /tf</description>
  <maintainer email="maintainers@se23-estimator.example">se23_estimator maintainers</maintainer>
  <license>Apache-2.0</license>
  <depend>geometry_msgs</depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export><build_type>ament_cmake</build_type></export>
</package>
XML
cat >"$work/CMakeLists.txt" <<'CMAKE'
cmake_minimum_required(VERSION 3.20)
project(tf2_msgs)
foreach(needed ament_cmake rosidl_default_generators geometry_msgs)
  find_package(${needed} REQUIRED)
endforeach()
rosidl_generate_interfaces(tf2_msgs msg/TFMessage.msg DEPENDENCIES geometry_msgs)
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
    echo "Could not build tf2_msgs. It needs g++ and the Python headers (python3-dev)." >&2
    exit 1
}
