landmarks:
  - {id: 7, x: 1.5, y: -2.0, z: 0.1}
  - {id: 8, position: [1.5, 0.0, 2.2]}
