tags:
  - id: 0
    size: 0.30                  # the side of the black square, in metres
    position: [2.0, 0.0, 1.2]   # its centre, in the map frame
    rpy_degrees: [90, 0, -90]   # upright on a wall, facing -x
  - id: 1
    size: 0.30
    position: [0.0, 0.0, 0.0]
    orientation_xyzw: [0, 0, 0, 1]   # flat on the floor, its top toward +y
