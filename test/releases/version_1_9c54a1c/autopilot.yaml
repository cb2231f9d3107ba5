# A flying robot whose autopilot takes our odometry through mavros. docs/integration.md explains it.
/**:
  ros__parameters:
    estimator: ppf_kalman
    # ArduPilot takes at most 50 poses a second.
    rate: 50.0
    # mavros has the transforms to its own axes for these two names.
    map_frame: map
    base_frame: base_link
