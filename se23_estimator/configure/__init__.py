"""`se23 configure`: a parameter file from a bag, or from robot_localization's."""
