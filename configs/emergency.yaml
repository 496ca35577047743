# A patient keeps a bed from the first examination until the review. The most urgent get beds and doctors first.
name: Emergency ward
time_unit: min
line:
  arrivals: exponential(rate=7 per h)
  resources:
    doctors: {min: 3, max: 6, default: 4}
    beds: {values: [14, 16, 18, 20], default: 16}
  products:
    urgent: {share: 15%, priority: 2}
    serious: {share: 45%, priority: 1}
    minor: {share: 40%}
  stations:
    triage: {delay: "lognormal(mean=6, sd=3)", servers: 2}
    examination:
      delays: {urgent: "lognormal(mean=30, sd=15)", serious: "lognormal(mean=20, sd=10)", minor: "lognormal(mean=12, sd=6)"}
      servers: 6
      needs: doctors
      holds: {beds: review}
    tests:
      delays: {urgent: "lognormal(mean=120, sd=60)", serious: "lognormal(mean=75, sd=40)", minor: "lognormal(mean=25, sd=15)"}
      servers: 20
    review: {delays: {urgent: exponential(mean=10), serious: exponential(mean=8), minor: exponential(mean=4)}, servers: 6, needs: doctors}
constraints:
  - within(time_to(examination, urgent), 20 min) >= 90%   # from door to doctor
  - percentile(lead_time, 95) <= 4 h
minimize: 150 * doctors + 20 * beds
