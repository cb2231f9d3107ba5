"""Images to features, with OpenCV and without ROS."""
