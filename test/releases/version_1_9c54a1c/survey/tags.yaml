tags:
  - id: 4
    size: 0.25
    position: [4.735955, -1.483702, 0.513898]
    orientation_xyzw: [-0.501076827, 0.499127427, 0.499333213, -0.500459956]
    position_stddev: 0.003005
    rotation_stddev_degrees: 0.3078
  - id: 5
    size: 0.25
    position: [4.732547, -0.483422, 1.362069]
    orientation_xyzw: [-0.500811393, 0.499391588, 0.499090260, -0.500704406]
    position_stddev: 0.002945
    rotation_stddev_degrees: 0.2708
  - id: 6
    size: 0.25
    position: [4.301696, 0.016488, 1.287255]
    orientation_xyzw: [-0.706862875, 0.000798351, 0.000130055, -0.707350140]
    position_stddev: 0.002751
    rotation_stddev_degrees: 0.2699
  - id: 7
    size: 0.25
    position: [3.441743, 0.014177, -0.050468]
    orientation_xyzw: [-0.707839713, -0.001774769, -0.001449431, -0.706369373]
    position_stddev: 0.002420
    rotation_stddev_degrees: 0.2773
  - id: 8
    size: 0.25
    position: [2.580265, 0.009864, 0.909333]
    orientation_xyzw: [-0.709097651, -0.001040542, -0.001040376, -0.705108755]
    position_stddev: 0.002006
    rotation_stddev_degrees: 0.2724
  - id: 9
    size: 0.25
    position: [1.720091, 0.006797, 1.138577]
    orientation_xyzw: [-0.707059335, -0.001160204, -0.001372141, -0.707151941]
    position_stddev: 0.001898
    rotation_stddev_degrees: 0.2671
  - id: 10
    size: 0.25
    position: [0.860631, 0.002531, 0.220676]
    orientation_xyzw: [-0.706630014, -0.000331487, -0.001595424, -0.707581351]
    position_stddev: 0.002122
    rotation_stddev_degrees: 0.4002
  - id: 11
    size: 0.25
    position: [0.000000, 0.000000, 0.000000]
    orientation_xyzw: [-0.705812667, 0.000471052, -0.000469333, -0.708398219]
    position_stddev: 0.002329
    rotation_stddev_degrees: 0.3022
  - id: 12
    size: 0.25
    position: [-0.429072, -0.500600, 0.522198]
    orientation_xyzw: [-0.499879144, -0.501083689, -0.500958508, -0.498072837]
    position_stddev: 0.002158
    rotation_stddev_degrees: 0.2711
  - id: 13
    size: 0.25
    position: [-0.425470, -1.501432, 1.119670]
    orientation_xyzw: [-0.499170903, -0.500516319, -0.501118219, -0.499191702]
    position_stddev: 0.001876
    rotation_stddev_degrees: 0.2708
  - id: 14
    size: 0.25
    position: [-0.421872, -2.502223, -0.055097]
    orientation_xyzw: [-0.500035822, -0.500980650, -0.500393898, -0.498586513]
    position_stddev: 0.001796
    rotation_stddev_degrees: 0.2633
  - id: 15
    size: 0.25
    position: [-0.418800, -3.502984, 0.033067]
    orientation_xyzw: [-0.497401883, -0.502712267, -0.501850903, -0.498013468]
    position_stddev: 0.001930
    rotation_stddev_degrees: 0.2747
  - id: 16
    size: 0.25
    position: [-0.413521, -4.502377, 0.092256]
    orientation_xyzw: [-0.499465073, -0.502021638, -0.499908338, -0.498598605]
    position_stddev: 0.002159
    rotation_stddev_degrees: 0.2730
  - id: 17
    size: 0.25
    position: [-0.408983, -5.501803, 1.129938]
    orientation_xyzw: [-0.499031691, -0.501000922, -0.501177831, -0.498784752]
    position_stddev: 0.002709
    rotation_stddev_degrees: 0.2659
  - id: 18
    size: 0.25
    position: [0.022524, -6.000238, 1.141806]
    orientation_xyzw: [0.001774129, -0.707395897, -0.706809733, 0.002810597]
    position_stddev: 0.002831
    rotation_stddev_degrees: 0.2627
  - id: 19
    size: 0.25
    position: [0.882476, -5.997255, 0.383359]
    orientation_xyzw: [0.001248573, -0.707359088, -0.706849402, 0.002341983]
    position_stddev: 0.002693
    rotation_stddev_degrees: 0.2738
  - id: 20
    size: 0.25
    position: [1.742114, -5.993556, 0.749186]
    orientation_xyzw: [0.002208099, -0.707163956, -0.707041660, 0.002520728]
    position_stddev: 0.002786
    rotation_stddev_degrees: 0.2748
  - id: 21
    size: 0.25
    position: [2.602705, -5.989805, 0.780204]
    orientation_xyzw: [0.002428600, -0.707316775, -0.706888817, 0.002298321]
    position_stddev: 0.003001
    rotation_stddev_degrees: 0.2858
