# The parameters that were given, and the calibration that was found. Give this file to
# `se23 run --config`, or to filter.launch.py as config:=. A sensor's entry takes the place of
# its transform in TF and of features.time_offset.
/**:
  ros__parameters:
    estimator: ppf
    calibration:
      sensor_1:
        frame: camera
        time_offset: -0.03019
        position: [-0.00011, -0.00458, 0.0011]
        orientation_xyzw: [-0.5003839, 0.5004566, -0.499336, 0.4998227]
        rotation_stddev: 0.00265
        position_stddev: 0.00459
