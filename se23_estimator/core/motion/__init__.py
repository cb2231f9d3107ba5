"""IMU samples: their checks, and the prediction of the state and its covariance."""
