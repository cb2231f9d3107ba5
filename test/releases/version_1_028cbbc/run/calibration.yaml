# The parameters that were given, and the calibration that was found. Give this file to
# `se23 run --config`, or to filter.launch.py as config:=. A sensor's entry takes the place of
# its transform in TF and of features.time_offset.
/**:
  ros__parameters:
    estimator: ppf
    calibration:
      sensor_1:
        frame: camera
        time_offset: -0.03026
        position: [-0.00097, -0.0007, 0.00138]
        orientation_xyzw: [-0.4999831, 0.5000325, -0.4999758, 0.5000086]
        rotation_stddev: 0.00162
        position_stddev: 0.00571
