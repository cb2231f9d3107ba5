"""The invariant extended Kalman filter. It knows no sensor and no funnel."""
