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
        position: [-0.00201, 0.00017, 0.00141]
        orientation_xyzw: [0.4999857, -0.4999666, 0.5000952, -0.4999525]
        rotation_stddev: 0.00267
        position_stddev: 0.0049
    tag_size: 0.25
