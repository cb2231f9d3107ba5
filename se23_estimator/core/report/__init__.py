"""What the estimator publishes: estimates, status, calibration and warnings."""
