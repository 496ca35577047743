# When should stock be reordered (s), and up to what level (S)? The textbook system of Law and Kelton,
# with the target of Lee, Park and Kim (1999). Time is in months. The best policy is (26, 62), at 119.0 a month.
format: 1
name: (s, S) inventory
variables:
  s: {min: 10, max: 50, default: 10}
  S: {min: 20, max: 70, default: 30}
inventory:
  s: s
  S: S
  initial: 60
  review: 1
  demand_interval: exponential(mean=0.1)
  demand_size: discrete([1, 2, 3, 4], [1/6, 1/3, 1/3, 1/6])
  lead_time: uniform(0.5, 1)
  order_price: 32
  item_price: 3
  holding_price: 1
  backlog_price: 5
constraints:
  - cost <= 125.74
minimize: cost
