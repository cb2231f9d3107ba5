"""Admitting the IMU's samples, and what they show by themselves."""
