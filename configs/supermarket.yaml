# Each sale sends a card back to the press. A customer who finds the shelf empty goes elsewhere.
name: Kanban supermarket
time_unit: min
line:
  demand: exponential(mean=6)
  stock: {min: 2, max: 30, default: 6}
  when_empty: lose
  stations:
    press: exponential(mean=4)
    weld: exponential(mean=4.5)
constraints:
  - fill_rate >= 98%
minimize: stock
