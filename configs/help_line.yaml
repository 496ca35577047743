# Calls come at a rate that changes with the hour, and callers hang up. How many agents does the day need?
name: Call centre with hang-ups and hourly demand
time_unit: min
calendars:
  demand: [[2 h, 60 / h], [2 h, 120 / h], [1 h, 80 / h], [2 h, 100 / h], [1 h, 40 / h]]
line:
  arrivals: exponential(rate=demand)
  stations:
    agents:
      delay: lognormal(mean=4 min, sd=3 min)
      servers: {min: 4, max: 16, default: 9}
      patience: exponential(mean=3 min)
constraints:
  - service_level(agents, 20 s) >= 80%
  - abandoned <= 4%
minimize: servers_agents
