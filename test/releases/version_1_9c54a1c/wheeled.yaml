# A wheeled robot under Nav2, in the place of AMCL. docs/integration.md explains it.
#
#   ros2 launch se23_estimator filter.launch.py config:=wheeled wheel_topic:=/odom
/**:
  ros__parameters:
    estimator: ppf_kalman
    map_frame: map
    # The base's driver publishes odom -> base_link, and the filter map -> odom.
    odom_frame: odom
    # The child of odom in TF: base_footprint on some robots.
    base_frame: base_link
    # Lets Nav2 look the transform up at "now".
    transform_time_offset: 0.2
