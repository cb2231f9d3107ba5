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
    position: [2.504936, -0.575761, 0.900743]
    orientation_xyzw: [-0.000075085, 0.706865381, 0.707348039, 0.000280472]
    position_stddev: 0.006520
    rotation_stddev_degrees: 0.1538
  - id: 5
    size: 0.25
    position: [3.503618, -0.574674, 1.748570]
    orientation_xyzw: [-0.000159789, 0.707028537, 0.707184999, 0.000009682]
    position_stddev: 0.006648
    rotation_stddev_degrees: 0.1107
  - id: 6
    size: 0.25
    position: [4.004859, -0.146013, 1.674159]
    orientation_xyzw: [-0.499063131, 0.501572458, 0.500453828, -0.498905829]
    position_stddev: 0.006476
    rotation_stddev_degrees: 0.1129
  - id: 7
    size: 0.25
    position: [4.005607, 0.713778, 0.337609]
    orientation_xyzw: [0.501186251, -0.500431981, -0.499170424, 0.499208435]
    position_stddev: 0.006016
    rotation_stddev_degrees: 0.1229
  - id: 8
    size: 0.25
    position: [4.002785, 1.574233, 1.297308]
    orientation_xyzw: [0.501557228, -0.501279248, -0.498643249, 0.498512159]
    position_stddev: 0.005635
    rotation_stddev_degrees: 0.1225
  - id: 9
    size: 0.25
    position: [4.001493, 2.433776, 1.526794]
    orientation_xyzw: [-0.499881230, 0.499517018, 0.499983840, -0.500617284]
    position_stddev: 0.005482
    rotation_stddev_degrees: 0.1081
  - id: 10
    size: 0.25
    position: [4.000281, 3.293241, 0.609830]
    orientation_xyzw: [-0.500224963, 0.499685044, 0.499350495, -0.500738381]
    position_stddev: 0.005516
    rotation_stddev_degrees: 0.2388
  - id: 11
    size: 0.25
    position: [3.999729, 4.153399, 0.389620]
    orientation_xyzw: [-0.498369582, 0.499852809, 0.501273712, -0.500499346]
    position_stddev: 0.005663
    rotation_stddev_degrees: 0.1566
  - id: 12
    size: 0.25
    position: [3.500461, 4.583206, 0.911759]
    orientation_xyzw: [0.707824759, -0.000434704, 0.000811649, 0.706387474]
    position_stddev: 0.005548
    rotation_stddev_degrees: 0.1137
  - id: 13
    size: 0.25
    position: [2.500432, 4.582252, 1.508654]
    orientation_xyzw: [0.706865129, -0.000431720, 0.000039171, 0.707348218]
    position_stddev: 0.005274
    rotation_stddev_degrees: 0.1044
  - id: 14
    size: 0.25
    position: [1.500652, 4.582467, 0.334553]
    orientation_xyzw: [0.708109394, -0.000531919, -0.000073457, 0.706102540]
    position_stddev: 0.005197
    rotation_stddev_degrees: 0.1032
  - id: 15
    size: 0.25
    position: [0.500555, 4.583132, 0.422249]
    orientation_xyzw: [0.707220444, 0.002714895, 0.001724423, 0.706985785]
    position_stddev: 0.005310
    rotation_stddev_degrees: 0.1107
  - id: 16
    size: 0.25
    position: [-0.498696, 4.581505, 0.481225]
    orientation_xyzw: [0.708472525, 0.000777947, -0.000010122, 0.705737966]
    position_stddev: 0.005633
    rotation_stddev_degrees: 0.1159
  - id: 17
    size: 0.25
    position: [-1.497630, 4.579939, 1.518336]
    orientation_xyzw: [0.707379389, 0.000249662, 0.000604819, 0.706833765]
    position_stddev: 0.006148
    rotation_stddev_degrees: 0.1140
  - id: 18
    size: 0.25
    position: [-1.997169, 4.150127, 1.530001]
    orientation_xyzw: [0.499900892, 0.500598269, 0.500865030, 0.498632824]
    position_stddev: 0.006360
    rotation_stddev_degrees: 0.1013
  - id: 19
    size: 0.25
    position: [-1.996506, 3.290656, 0.771876]
    orientation_xyzw: [0.500148868, 0.500203977, 0.500675186, 0.498970390]
    position_stddev: 0.006288
    rotation_stddev_degrees: 0.1181
  - id: 20
    size: 0.25
    position: [-1.995137, 2.431512, 1.137428]
    orientation_xyzw: [0.499414988, 0.501074216, 0.501082996, 0.498422642]
    position_stddev: 0.006427
    rotation_stddev_degrees: 0.1147
  - id: 21
    size: 0.25
    position: [-1.993559, 1.571511, 1.168357]
    orientation_xyzw: [0.500469091, 0.501291816, 0.499793811, 0.498440921]
    position_stddev: 0.006740
    rotation_stddev_degrees: 0.1359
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
