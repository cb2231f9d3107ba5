# Every parameter at its default. Copy this file, and keep only what you change.
/**:
  ros__parameters:
    # The estimator.
    # One of: ppf, ppf_kalman, paper.
    estimator: ppf
    # Start from the first usable frame, or from initial.*.
    # One of: landmarks, configured.
    init: landmarks
    # Landmark positions by id: CSV (id,x,y,z) or YAML.
    map_file: ''
    # The landmarks' frame.
    map_frame: map
    # The frame whose motion is published.
    base_frame: base_link
    # If set, TF gets map_frame -> odom_frame (REP-105).
    odom_frame: ''
    # Whether the node publishes TF.
    publish_tf: true
    # The node's ticks, Hz.
    rate: 200.0
    # Poses kept in the path, ten a second.
    path_length: 1000
    # Its magnitude, m/s^2.
    gravity: 9.81
    # The tags' map, so that a saved one keeps the unseen tags too.
    tag_map: ''
    # Whether its z axis points up (enu) or down (ned).
    # One of: enu, ned.
    map_axes: enu
    # Added to the stamp of the published TF, s.
    transform_time_offset: 0.0
    # Notice a standstill, and hold the pose.
    hold_still: true
    # The pose is trusted while its bound is below this, m.
    position_alert_limit: 0.5
    # The floor is flat: hold the base's height, roll and pitch.
    planar: false
    # The side of tags whose map gives none, m.
    tag_size: 0.0
    # Publish a continuous odom_frame -> base_frame too.
    publish_odom_tf: false
    # Keeps the calibration, the biases and the pose over a restart.
    state_file: ''
    # Read the topics pose and wheel_odometry unasked.
    default_sources: true
    # If not 0, a limit on the horizontal bound, in place of the position's, m.
    horizontal_alert_limit: 0.0
    # The same for the vertical bound, m.
    vertical_alert_limit: 0.0
    # Latitude, longitude and height of the map's origin; zeros for the first good fix.
    datum: [0.0, 0.0, 0.0]
    # From east to the map's x axis, toward north, rad.
    datum_yaw: 0.0
    # x, y, z and yaw, in map_frame, of the map of the tags, poses and anchors.
    own_map: [0.0, 0.0, 0.0, 0.0]

    # The correction law's gains, named as in the paper.
    gains:
      # Attitude gain, 1/s.
      k_w: 5.0
      # Position gain; near zero error, k_v / (epsilon bound^2).
      k_v: 0.05
      # Velocity gain.
      k_a: 0.21
      # How fast the noise bound sigma adapts.
      gamma_sigma: 3.0
      # How fast sigma leaks away.
      k_sigma: 0.1
      # Divides k_v in the velocity correction.
      mu: 0.8
      # Divides k_v in the position correction.
      epsilon: 0.8
      # Position gain that does not depend on the funnel, 1/s.
      l_p: 1.0
      # No effect: the Kalman filter owns the biases.
      k_gyro_bias: 0.3
      # No effect, as k_gyro_bias.
      k_accel_bias: 0.3

    # The funnel: each error stays below delta * ((start - final) exp(-rate t) + final).
    ppf:
      # First bound; 0 takes it from the first error.
      attitude_start: 0.0
      # Final bound on sin^2(angle/2); 0.03 is 20 deg.
      attitude_final: 0.03
      # How fast the bound closes, 1/s.
      attitude_rate: 2.0
      # Scales the bound; 0 is the paper's delta = start.
      attitude_delta: 1.0
      # First bound, m; 0 takes it from the first error.
      position_start: 0.0
      # Final bound on each axis, m.
      position_final: 0.1
      # How fast the bound closes, 1/s.
      position_rate: 2.0
      # Scales the bound; 0 is the paper's delta = start.
      position_delta: 1.0

    # The IMU. Noise is in Kalibr's units, but as it is in motion, vibration included.
    imu:
      # White noise, rad/s/sqrt(Hz).
      gyro_noise_density: 0.00055
      # More of it for each rad/s of turn, sqrt(s).
      gyro_turn_noise: 0.0019
      # White noise, m/s^2/sqrt(Hz).
      accel_noise_density: 0.016
      # Bias random walk, rad/s^2/sqrt(Hz).
      gyro_bias_walk: 0.0002
      # Bias random walk, m/s^3/sqrt(Hz).
      accel_bias_walk: 0.008
      # Multiplies the gyro: 0.0174533 for deg/s.
      gyro_scale: 1.0
      # Multiplies the accelerometer: 9.80665 for g.
      accel_scale: 1.0
      # Longest interval that is still integrated, s.
      max_gap: 0.25

    # The feature clouds.
    features:
      # Noise on each axis, m, where a cloud gives none.
      stddev: 0.05
      # Added to a cloud's stamp to get IMU time, s.
      time_offset: 0.0
      # How late a frame may arrive, s.
      history: 1.0
      # Time without a pose fit that counts as coasting, s.
      timeout: 0.5
      # Agreeing frames needed to believe a jump.
      relocalise_frames: 3

    # Landmarks that are mapped only roughly, or not at all.
    landmarks:
      # Of a mapped point that gives none, m per axis.
      map_stddev: 0.0
      # Mapped points refined at once; tags count twice.
      max_refined: 120
      # When to place unmapped ones. auto: with no map, or beside known landmarks.
      # One of: auto, always, never.
      place: auto
      # Placed ones estimated together with the pose.
      max_active: 60
      # Placed ones remembered; the oldest go first.
      max_placed: 5000
      # Where the save_map service writes.
      save_path: landmarks.csv

    # The start. Pose and velocity are those of base_frame, and serve `init: configured`.
    initial:
      # In the map frame, m.
      position: [0.0, 0.0, 0.0]
      # A unit quaternion.
      orientation_xyzw: [0.0, 0.0, 0.0, 1.0]
      # In map axes, m/s.
      velocity: [0.0, 0.0, 0.0]
      # In the IMU's axes, rad/s.
      gyro_bias: [0.0, 0.0, 0.0]
      # In the IMU's axes, m/s^2.
      accel_bias: [0.0, 0.0, 0.0]
      # Uncertainty of the attitude, rad.
      attitude_stddev: 0.3
      # Uncertainty of the position, m.
      position_stddev: 1.0
      # Uncertainty of the velocity, m/s.
      velocity_stddev: 2.0
      # Uncertainty of the gyro bias, rad/s.
      gyro_bias_stddev: 0.05
      # Uncertainty of the accel bias, m/s^2.
      accel_bias_stddev: 0.2

    # Choices that the paper leaves open, for `estimator: paper`.
    paper:
      # Algorithm 1, or Appendix A.
      # One of: matrix, quaternion.
      form: matrix
      # Which of its two attitude corrections.
      # One of: theorem, algorithm.
      w_omega: theorem
      # Scale each frame's weights to sum to 1.
      normalise_weights: true

    # What is estimated besides the motion. A standard deviation of 0 holds a quantity fixed.
    calibration:
      # About features.time_offset, s.
      time_offset_stddev: 0.05
      # About what TF says, rad.
      mount_rotation_stddev: 0.05
      # About what TF says, m.
      mount_position_stddev: 0.05
      # Of the map's z axis from the vertical, rad.
      map_tilt_stddev: 0.1
      # Of a bias in finding tags' edges, rad.
      tag_edge_stddev: 0.0004
      # The x and y of the unit vertical, in a map that is known to lean.
      map_up_xy: [0.0, 0.0]
      # Learn the scale of the features' noise and of the IMU's.
      learn_noise: true
      # Where the save_calibration service writes.
      save_path: calibration.yaml

      # A sensor's saved calibration, which takes the place of TF and features.time_offset.
      sensor_1:
        # The sensor's frame; empty for an entry that is not used.
        frame: ''
        # Added to its stamps to get IMU time, s.
        time_offset: 0.0
        # In base_frame, m.
        position: [0.0, 0.0, 0.0]
        # In base_frame; all zeros to use TF's pose.
        orientation_xyzw: [0.0, 0.0, 0.0, 0.0]
        # How well that orientation is known, rad.
        rotation_stddev: 0.0
        # How well that position is known, m.
        position_stddev: 0.0
        # A tag camera's focal length over camera_info's.
        focal_scale: 1.0
        # Its centre less camera_info's, in focal lengths.
        centre_xy: [0.0, 0.0]
        # Its radial distortion beyond camera_info's.
        k1: 0.0
        # Its shutter's time from first row to last, s.
        readout: 0.0

    # What is estimated besides the motion. A standard deviation of 0 holds a quantity fixed.
    calibration:
      # Of a tag camera's focal length, as a share.
      focal_stddev: 0.01
      # Of its centre, in focal lengths.
      centre_stddev: 0.005
      # Of its radial distortion k1.
      distortion_stddev: 0.015
      # Of its shutter's readout time, s.
      readout_stddev: 0.02
      # Of the tags' common size, as a share.
      tag_size_stddev: 0.01
      # Of each axis's scale, as a share.
      gyro_scale_stddev: 0.01
      # Of its share in another axis.
      gyro_skew_stddev: 0.004
      # Of each axis's scale, as a share.
      accel_scale_stddev: 0.01
      # Of its share in another axis.
      accel_skew_stddev: 0.004
      # The tags' true size over the tag map's.
      tag_scale: 1.0
      # Takes the true rate to the reading; row by row.
      gyro_matrix: [1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0]
      # Takes the true specific force to the reading.
      accel_matrix: [1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0]

    # Wheel odometry. The first two figures are floors under those that the driver gives.
    wheels:
      # Noise forward and sideways, m/s.
      speed_stddev: 0.02
      # How much the base bounces, m/s.
      vertical_stddev: 0.03
      # Added to its stamps to get IMU time, s.
      time_offset: 0.0
      # Of their scale, as a share; 0 holds it at 1.
      scale_stddev: 0.03
      # Of the way that they roll, from TF's, rad.
      alignment_stddev: 0.02
      # Of their frame from the fixed axle, m.
      lever_stddev: 0.3
      # About their time_offset, s.
      time_offset_stddev: 0.05
      # What they read over the true speed.
      scale: 1.0

    # Poses from another system. The deviations are floors under those that it gives.
    poses:
      # Noise on each axis, m.
      position_stddev: 0.005
      # Noise about each axis, rad.
      attitude_stddev: 0.01
      # Added to their stamps to get IMU time, s.
      time_offset: 0.0
      # Whose pose it is, if the message has none; default: the base.
      child_frame: ''
      # The true distance over theirs.
      scale: 1.0
      # Whether poses with a heading may rightly jump, as SLAM's.
      relocalises: true
