"""ROS messages to and from core types. Serves rclpy and rosbags alike, importing neither."""
