"""The mathematics and the estimator. NumPy only: no ROS, files or clocks."""
