# Three kinds of job visit five groups of machines, each in its own order. The data are those of Law and Kelton's shop.
name: Job shop
time_unit: h
line:
  arrivals: exponential(mean=0.25)
  stations:
    casting: {servers: {min: 3, max: 6, default: 4}}
    lathes: {servers: {min: 2, max: 5, default: 3}}
    planers: {servers: {min: 4, max: 6, default: 5}}
    drills: {servers: {min: 3, max: 6, default: 4}}
    shapers: {servers: {min: 1, max: 3, default: 2}}
  products:
    housing: {share: 30%, due: 5 h}
    flange: {share: 50%, due: 5 h}
    spindle: {share: 20%, due: 8 h}
  routes: job_shop.csv
constraints:
  - lead_time <= 5 h
minimize: 120 * servers_casting + 90 * servers_lathes + 70 * servers_planers + 150 * servers_drills + 40 * servers_shapers
