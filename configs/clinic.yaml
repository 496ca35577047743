# Nurses do both triage and treatment. Some patients go for an X-ray, and then see a doctor again.
name: Walk-in clinic
time_unit: min
line:
  arrivals: exponential(rate=8 / h)
  resources: {nurses: {min: 2, max: 5, default: 3}}
  stations:
    reception: {delay: "triangular(2 min, 3 min, 6 min)"}
    triage: {delay: "lognormal(mean=6 min, sd=3 min)", servers: 2, needs: nurses}
    doctor:
      delay: lognormal(mean=12 min, sd=6 min)
      servers: {min: 3, max: 6, default: 3}
      next: {xray: 20%, treatment: 40%}   # the rest go home
    xray: {delay: "uniform(8 min, 16 min)", next: doctor}
    treatment: {delay: "gamma(shape=3, scale=5 min)", servers: 3, needs: nurses}
constraints:
  - service_level(doctor, 15 min) >= 90%
  - percentile(lead_time, 90) <= 100 min
minimize: 120 * servers_doctor + 50 * nurses   # wages for an hour
