# Pallets carry parts round three machines. How many pallets and buffer slots reach the target?
# Section 3.2 of Proth, Sauer, Wardi and Xie (1993), with delays and prices of our own.
format: 1
name: Closed line with pallets
line:
  pallets: {min: 1, max: 12, default: 4}
  buffer: {min: 0, max: 4, default: 1}   # declares buffer_load, buffer_mill and buffer_wash
  stations:
    load: uniform(2, 8)
    mill: gamma(shape=4, scale=1.5)
    wash: exponential(mean=4)
constraints:
  - cycle_time <= 6.6
minimize: 3 * pallets + total_buffer
