# Three presses share one fitter. A service renews the dies, and is cheaper than a breakdown. How often is it best done?
name: Press shop with maintenance and one fitter
time_unit: min
line:
  resources: {fitter: 1}
  stations:
    press:
      delay: 2 min
      servers: 3
      downtime:
        jam: {every: exponential(mean=40 min), takes: 90 s}
        wear: {every: "weibull(shape=3, scale=20 h)", takes: "lognormal(mean=3 h, sd=1 h)", needs: fitter, renews: [service]}
        service:
          every: {min: 3 h, max: 27 h, step: 6 h, default: 21 h}
          takes: 30 min
          finish_part: true
          needs: fitter
          renews: [wear]
    deburr:
      delay: "uniform(25 s, 45 s)"
      buffer: 20
      downtime:
        brush: {every: 400, clock: parts, takes: 5 min}
maximize: throughput
