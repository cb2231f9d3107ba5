"""Learning the rig, the map's tilt and the noise: when to, how fast, and what to believe of it."""
