# One week's orders, on two shifts from Monday at 6:00. Which rule gets the most of them out on time?
name: A week's orders
time_unit: h
calendars:
  shifts: [[16 h, 1], [8 h, 0]]
line:
  orders: order_book.csv
  calendar: shifts
  dispatch: {values: [fifo, shortest, due]}
  stations:
    saw: {delay: "triangular(8 min, 10 min, 15 min)"}
    mill: {servers: 2, changeover: 30 min, mtbf: 20 h, mttr: 1 h}
    paint: {delay: 90 min, batch: 12, batch_timeout: 1 h}
  products:
    bracket: {route: [saw, mill, paint]}
    plate: {route: [saw, paint]}
    shaft: {route: [saw, mill]}
maximize: on_time
