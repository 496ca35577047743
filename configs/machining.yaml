# Six machines with failures and scrap, read from a spreadsheet. Which buffers reach 48 good parts an hour?
name: Machining line from a spreadsheet
time_unit: min
line:
  stations: machining.csv
  buffer: {min: 0, max: 12, default: 4}
constraints: [throughput >= 48 / h]
minimize: total_buffer
