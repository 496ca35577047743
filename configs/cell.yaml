# One operator runs the lathe and the deburring bench, in two shifts with a break in each.
name: Two-product cell with an operator and shifts
time_unit: min
calendars:
  shift: [[4 h, 1], [30 min, 0], [7 h, 1], [30 min, 0], [4 h, 1], [8 h, 0]]
line:
  products: {shaft: 60%, flange: 40%}
  resources: {operator: {min: 1, max: 2}}
  calendar: shift
  buffer: {min: 0, max: 6, default: 2}
  stations:
    lathe:
      delays: {shaft: "uniform(3 min, 5 min)", flange: "uniform(2 min, 3 min)"}
      changeover: 2 min
      needs: operator
    mill:
      delays: {shaft: 4 min, flange: 8 min}
      mtbf: 5 h
      mttr: 20 min
    deburr: {delay: exponential(mean=1.5 min), needs: operator, rework: 5%}
constraints: [throughput >= 140 / day]
minimize: 400 * operator + 10 * total_buffer
