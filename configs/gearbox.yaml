# Two branches meet at the assembly. More cards give more output, but a longer lead time.
name: Assembly line under CONWIP
time_unit: min
line:
  conwip: {min: 2, max: 20, default: 6}
  stations:
    housing: {delay: "uniform(4 min, 6 min)", mtbf: 6 h, mttr: 15 min}
    hobbing: {delay: "lognormal(mean=4.5 min, sd=1 min)"}
    hardening: {delay: 9 min, servers: 2, scrap: 3%}
    assembly: {delay: "triangular(3 min, 4.5 min, 7 min)", assembles: [housing, hardening]}
    test: {delay: exponential(mean=3 min), rework: {share: 5%, to: assembly}}
constraints:
  - percentile(lead_time, 95) <= 1 h
maximize: throughput
