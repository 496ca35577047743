# Ten machines that break down. Where do the fewest buffer slots reach the throughput?
format: 1
name: Unreliable ten-machine line
line:
  stations: [1.0, 0.95, 1.05, 1.0, 0.9, 1.1, 1.0, 0.95, 1.05, 1.0]   # minutes per part; named m1 to m10
  uptime: exponential(mean=100)
  repair: exponential(mean=5)
  buffer: {min: 0, default: 2}           # declares buffer_m2 to buffer_m10, with no upper limit
constraints:
  - throughput >= 0.78
minimize: total_buffer
