# Frames and motors are made on two branches and joined. Each branch has its own containers,
# and a finished product is tested on one of a few fixtures.
format: 1
name: Assembly with two feeder branches
variables:
  frames: {min: 1, default: 2}
  motors: {min: 1, default: 2}
  fixtures: {min: 1, default: 2}
transitions:
  cut: uniform(2, 6)
  weld: lognormal(mean=5, sd=2)
  wind: failing(4, uptime=exponential(mean=120), repair=exponential(mean=15))
  join: triangular(3, 4, 8)
  test: erlang(k=2, mean=4.5)
places:
  empty_frames: {from: join, to: cut, tokens: frames}
  blanks: {from: cut, to: weld}
  ready_frames: {from: weld, to: join, delay: 2}   # the weld must cool
  empty_motors: {from: join, to: wind, tokens: motors}
  ready_motors: {from: wind, to: join}
  free_fixtures: {from: test, to: join, tokens: fixtures}
  untested: {from: join, to: test}
constraints:
  - cycle_time <= 5.5
minimize: 2 * frames + 3 * motors + 5 * fixtures
