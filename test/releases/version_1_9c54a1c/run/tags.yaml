tags:
  - id: 0
    size: 0.25
    position: [-1.495366, -0.582893, 0.893010]
    orientation_xyzw: [-0.015660488, 0.718143730, 0.695680549, -0.007273663]
    position_stddev: 0.020000
    rotation_stddev_degrees: 1.5000
  - id: 1
    size: 0.25
    position: [-0.465243, -0.533392, 1.189125]
    orientation_xyzw: [-0.020453002, 0.716875019, 0.696724199, 0.015724893]
    position_stddev: 0.020000
    rotation_stddev_degrees: 1.5000
  - id: 2
    size: 0.25
    position: [0.477344, -0.607237, 0.646664]
    orientation_xyzw: [-0.018835078, 0.686995170, 0.726396599, -0.005554931]
    position_stddev: 0.020000
    rotation_stddev_degrees: 1.5000
  - id: 3
    size: 0.25
    position: [1.528473, -0.567530, 0.523496]
    orientation_xyzw: [-0.002573898, 0.703960039, 0.710231360, 0.002248177]
    position_stddev: 0.020000
    rotation_stddev_degrees: 1.5000
  - id: 4
    size: 0.25
    position: [2.504557, -0.575636, 0.902561]
    orientation_xyzw: [0.000117388, 0.707201547, 0.707011733, 0.000606667]
    position_stddev: 0.006231
    rotation_stddev_degrees: 0.1491
  - id: 5
    size: 0.25
    position: [3.504658, -0.575917, 1.750686]
    orientation_xyzw: [-0.000156018, 0.707324018, 0.706889459, -0.000051882]
    position_stddev: 0.006441
    rotation_stddev_degrees: 0.0996
  - id: 6
    size: 0.25
    position: [4.005753, -0.146523, 1.675902]
    orientation_xyzw: [-0.498768183, 0.501403975, 0.500657173, -0.499166052]
    position_stddev: 0.006320
    rotation_stddev_degrees: 0.0984
  - id: 7
    size: 0.25
    position: [4.006062, 0.713103, 0.338523]
    orientation_xyzw: [0.501002732, -0.500536457, -0.499076769, 0.499381514]
    position_stddev: 0.005890
    rotation_stddev_degrees: 0.1096
  - id: 8
    size: 0.25
    position: [4.004241, 1.574301, 1.298048]
    orientation_xyzw: [0.501355192, -0.501676722, -0.498615438, 0.498343338]
    position_stddev: 0.005572
    rotation_stddev_degrees: 0.1048
  - id: 9
    size: 0.25
    position: [4.003394, 2.434346, 1.527049]
    orientation_xyzw: [-0.500315909, 0.499789795, 0.499472757, -0.500420940]
    position_stddev: 0.005425
    rotation_stddev_degrees: 0.0968
  - id: 10
    size: 0.25
    position: [4.001410, 3.293322, 0.609412]
    orientation_xyzw: [-0.500099086, 0.500181883, 0.499178498, -0.500539524]
    position_stddev: 0.005495
    rotation_stddev_degrees: 0.2446
  - id: 11
    size: 0.25
    position: [4.001300, 4.153511, 0.388491]
    orientation_xyzw: [-0.497958738, 0.500395965, 0.501259672, -0.500379571]
    position_stddev: 0.005630
    rotation_stddev_degrees: 0.1595
  - id: 12
    size: 0.25
    position: [3.501986, 4.583840, 0.910552]
    orientation_xyzw: [0.707478768, -0.000146314, 0.001034291, 0.706733827]
    position_stddev: 0.005517
    rotation_stddev_degrees: 0.1150
  - id: 13
    size: 0.25
    position: [2.501502, 4.583205, 1.507713]
    orientation_xyzw: [0.706597905, -0.000197817, 0.000237261, 0.707615224]
    position_stddev: 0.005247
    rotation_stddev_degrees: 0.1033
  - id: 14
    size: 0.25
    position: [1.501186, 4.582195, 0.333489]
    orientation_xyzw: [0.707969541, -0.000735875, 0.000044195, 0.706242583]
    position_stddev: 0.005155
    rotation_stddev_degrees: 0.1007
  - id: 15
    size: 0.25
    position: [0.500931, 4.582777, 0.421379]
    orientation_xyzw: [0.707072568, 0.002663663, 0.001632189, 0.707134092]
    position_stddev: 0.005270
    rotation_stddev_degrees: 0.1060
  - id: 16
    size: 0.25
    position: [-0.498564, 4.581272, 0.480374]
    orientation_xyzw: [0.708813585, 0.000885612, -0.000086314, 0.705395286]
    position_stddev: 0.005594
    rotation_stddev_degrees: 0.1201
  - id: 17
    size: 0.25
    position: [-1.497794, 4.580389, 1.517927]
    orientation_xyzw: [0.706882705, 0.000113838, 0.000468919, 0.707330622]
    position_stddev: 0.006083
    rotation_stddev_degrees: 0.0943
  - id: 18
    size: 0.25
    position: [-1.997866, 4.150605, 1.529771]
    orientation_xyzw: [0.500048984, 0.500504024, 0.500700351, 0.498744318]
    position_stddev: 0.006267
    rotation_stddev_degrees: 0.0879
  - id: 19
    size: 0.25
    position: [-1.997857, 3.290848, 0.771457]
    orientation_xyzw: [0.500309223, 0.500024525, 0.500657006, 0.499007734]
    position_stddev: 0.006160
    rotation_stddev_degrees: 0.1072
  - id: 20
    size: 0.25
    position: [-1.997312, 2.431424, 1.137333]
    orientation_xyzw: [0.499537559, 0.500697329, 0.500802519, 0.498960168]
    position_stddev: 0.006169
    rotation_stddev_degrees: 0.1028
  - id: 21
    size: 0.25
    position: [-1.996898, 1.571033, 1.168223]
    orientation_xyzw: [0.500615272, 0.500772879, 0.499597260, 0.499012475]
    position_stddev: 0.006382
    rotation_stddev_degrees: 0.1272
  - id: 22
    size: 0.25
    position: [-1.987640, 0.744025, 1.076865]
    orientation_xyzw: [0.487832336, 0.504724656, 0.487095274, 0.519625660]
    position_stddev: 0.020000
    rotation_stddev_degrees: 1.5000
  - id: 23
    size: 0.25
    position: [-1.991559, -0.170564, 1.596928]
    orientation_xyzw: [0.492887539, 0.513041617, 0.497772131, 0.496057535]
    position_stddev: 0.020000
    rotation_stddev_degrees: 1.5000
