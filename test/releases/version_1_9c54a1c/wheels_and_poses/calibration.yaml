# The parameters that were given, and the calibration that was found. Give this file to
# `se23 run --config`, or to filter.launch.py as config:=. A sensor's entry takes the place of
# its transform in TF and of features.time_offset.
/**:
  ros__parameters:
    estimator: ppf
    calibration:
      sensor_1:
        frame: camera
      sensor_2:
        frame: pose
        time_offset: -0.03928
    wheels:
      time_offset: -0.0997
