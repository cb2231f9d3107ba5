# The parameters that were given, and the calibration that was found. Give this file to
# `se23 run --config`, or to filter.launch.py as config:=. A sensor's entry takes the place of
# its transform in TF and of features.time_offset.
/**:
  ros__parameters:
    estimator: ppf
    calibration:
      sensor_1:
        frame: camera
        time_offset: -0.03015
        position: [-0.0046, 0.00088, 0.00063]
        orientation_xyzw: [0.4999331, -0.5000115, 0.5001232, -0.4999322]
        rotation_stddev: 0.00162
        position_stddev: 0.00571
