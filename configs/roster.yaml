# English and French callers. Bilingual agents cost more, and take English calls when no other is free.
name: Call centre with two skills and a roster
time_unit: min
calendars:
  calls: [[8 h, 0], [1 h, 50 / h], [2 h, 110 / h], [2 h, 80 / h], [2 h, 120 / h], [2 h, 70 / h], [1 h, 35 / h], [6 h, 0]]
  english:
    period: 24 h
    shifts:
      early: {hours: [[8 h, 12 h], [12.5 h, 16 h]], count: {min: 0, max: 15, default: 4}}
      late: {hours: [[10 h, 13 h], [13.5 h, 18 h]], count: {min: 0, max: 15, default: 4}}
  bilingual:
    period: 24 h
    shifts:
      early: {hours: [[8 h, 11.5 h], [12 h, 16 h]], count: {min: 0, max: 15, default: 4}}
      late: {hours: [[10 h, 12.5 h], [13 h, 18 h]], count: {min: 0, max: 15, default: 4}}
line:
  arrivals: exponential(rate=calls)
  resources: {english_agent: english, bilingual_agent: bilingual}
  stations:
    desk: {delay: "lognormal(mean=5, sd=3)", servers: 60, patience: exponential(mean=3)}
  products:
    en: {share: 75%, route: [{at: desk, needs: {any: [english_agent, bilingual_agent]}}]}
    fr: {share: 25%, route: [{at: desk, needs: bilingual_agent}]}
constraints:
  - each(service_level(desk, en, 20 s), calls) >= 80%
  - each(service_level(desk, fr, 20 s), calls) >= 80%
minimize: 200 * total_english + 240 * total_bilingual
