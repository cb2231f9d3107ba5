tags:
  - id: 4
    size: 0.25
    position: [4.736786, -1.484214, 0.514515]
    orientation_xyzw: [-0.500922583, 0.499222287, 0.499252828, -0.500599927]
    position_stddev: 0.003453
    rotation_stddev_degrees: 0.3047
  - id: 5
    size: 0.25
    position: [4.733338, -0.483579, 1.362246]
    orientation_xyzw: [-0.500613758, 0.499558456, 0.499066925, -0.500758844]
    position_stddev: 0.003426
    rotation_stddev_degrees: 0.2646
  - id: 6
    size: 0.25
    position: [4.302610, 0.016443, 1.287215]
    orientation_xyzw: [-0.706720376, 0.000742838, 0.000123415, -0.707492575]
    position_stddev: 0.003046
    rotation_stddev_degrees: 0.2716
  - id: 7
    size: 0.25
    position: [3.442486, 0.013464, -0.050416]
    orientation_xyzw: [-0.707750093, -0.001825704, -0.001459944, -0.706459016]
    position_stddev: 0.002605
    rotation_stddev_degrees: 0.2740
  - id: 8
    size: 0.25
    position: [2.581156, 0.009801, 0.909414]
    orientation_xyzw: [-0.708982373, -0.001163333, -0.001126979, -0.705224341]
    position_stddev: 0.002118
    rotation_stddev_degrees: 0.2797
  - id: 9
    size: 0.25
    position: [1.720870, 0.006443, 1.138753]
    orientation_xyzw: [-0.706981750, -0.001216409, -0.001383934, -0.707229390]
    position_stddev: 0.001976
    rotation_stddev_degrees: 0.2709
  - id: 10
    size: 0.25
    position: [0.860981, 0.002548, 0.220663]
    orientation_xyzw: [-0.706480967, -0.000539999, -0.001709260, -0.707729772]
    position_stddev: 0.002347
    rotation_stddev_degrees: 0.3949
  - id: 11
    size: 0.25
    position: [0.000000, 0.000000, 0.000000]
    orientation_xyzw: [-0.705717338, 0.000429231, -0.000427549, -0.708493241]
    position_stddev: 0.002384
    rotation_stddev_degrees: 0.3039
  - id: 12
    size: 0.25
    position: [-0.429084, -0.500678, 0.522503]
    orientation_xyzw: [-0.499865271, -0.501135837, -0.500868211, -0.498125103]
    position_stddev: 0.002176
    rotation_stddev_degrees: 0.2694
  - id: 13
    size: 0.25
    position: [-0.425611, -1.501553, 1.120256]
    orientation_xyzw: [-0.499187514, -0.500535608, -0.501016310, -0.499258039]
    position_stddev: 0.001877
    rotation_stddev_degrees: 0.2700
  - id: 14
    size: 0.25
    position: [-0.422404, -2.502645, -0.054547]
    orientation_xyzw: [-0.500057751, -0.500888042, -0.500296972, -0.498754805]
    position_stddev: 0.001798
    rotation_stddev_degrees: 0.2639
  - id: 15
    size: 0.25
    position: [-0.419697, -3.503500, 0.033770]
    orientation_xyzw: [-0.497351263, -0.502633978, -0.501827588, -0.498166515]
    position_stddev: 0.001922
    rotation_stddev_degrees: 0.2747
  - id: 16
    size: 0.25
    position: [-0.414623, -4.503080, 0.093138]
    orientation_xyzw: [-0.499395332, -0.501818721, -0.499982880, -0.498797948]
    position_stddev: 0.002385
    rotation_stddev_degrees: 0.2768
  - id: 17
    size: 0.25
    position: [-0.410832, -5.502744, 1.131169]
    orientation_xyzw: [-0.498974712, -0.500778522, -0.501253030, -0.498989488]
    position_stddev: 0.002835
    rotation_stddev_degrees: 0.2656
  - id: 18
    size: 0.25
    position: [0.020633, -6.001358, 1.143273]
    orientation_xyzw: [0.001806892, -0.707279758, -0.706927202, 0.002451606]
    position_stddev: 0.003035
    rotation_stddev_degrees: 0.2654
  - id: 19
    size: 0.25
    position: [0.881216, -5.998465, 0.385260]
    orientation_xyzw: [0.001323813, -0.707211679, -0.706997880, 0.001971269]
    position_stddev: 0.003039
    rotation_stddev_degrees: 0.2759
  - id: 20
    size: 0.25
    position: [1.740812, -5.995250, 0.751698]
    orientation_xyzw: [0.002268847, -0.706994697, -0.707211948, 0.002147391]
    position_stddev: 0.003170
    rotation_stddev_degrees: 0.2812
  - id: 21
    size: 0.25
    position: [2.601612, -5.991376, 0.783458]
    orientation_xyzw: [0.002560265, -0.707334259, -0.706871807, 0.001984898]
    position_stddev: 0.003346
    rotation_stddev_degrees: 0.2846
