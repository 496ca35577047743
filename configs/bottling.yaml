# Bottles of 70 mm travel six abreast, so a metre of belt holds 85. How long must the three belts be?
name: Bottling line for 30,000 an hour
time_unit: s
constants: {pitch: 1 / 85, speed: 0.4 / s}
line:
  stations:
    depalletiser: {delay: 1 h / 36000, mtbf: 6 min, mttr: 30 s}
    filler:
      delay: 1 h / 30000
      conveyor: {length: {min: 1, max: 50, default: 10}, speed: speed, pitch: pitch}
      mtbf: 10 min
      mttr: 40 s
    labeller:
      delay: 1 h / 34500
      conveyor: {length: {min: 1, max: 50, default: 10}, speed: speed, pitch: pitch}
      mtbf: 5 min
      mttr: 25 s
    packer:
      delay: 1 h / 37500
      conveyor: {length: {min: 1, max: 50, default: 10}, speed: speed, pitch: pitch}
      mtbf: 4 min
      mttr: 30 s
constraints:
  - throughput >= 27700 per h
minimize: total_length
