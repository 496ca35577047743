# A flexible manufacturing system. Shafts (a) and housings (b) each visit five machines, and are joined at the end.
# Two fleets of guided vehicles carry them in lots: one in the machining area, one in finishing.
# The 24 structures are four control policies, three lot sizes and two routes. Times are in minutes.
format: 1
name: Flexible manufacturing system with AGVs
constants: {margin: 30, card_price: 0, handling: 0.25 * lot}
variables:
  machining_agvs: {min: 1, max: 6, default: 3}
  finishing_agvs: {min: 1, max: 5, default: 2}
  pallets: {min: 3, max: 16, default: 8}     # of each kind
  speed: {values: [1, 1.5, 2], default: 1}   # of the vehicles; faster ones cost more
transitions:
  release_a: 0
  call_a1: {delay: 0, priority: 1}
  carry_a1: {delay: "handling + uniform(1, 2) / speed", servers: infinite}
  return_a1: {delay: 1 / speed, servers: infinite}
  load_a1: 0
  work_a1: uniform(3, 5)
  call_a2: {delay: 0, priority: 2}
  carry_a2: {delay: "handling + uniform(1, 2) / speed", servers: infinite}
  return_a2: {delay: 1 / speed, servers: infinite}
  load_a2: 0
  work_a2: gamma(shape=4, scale=1.1)
  call_a3: {delay: 0, priority: 3}
  carry_a3: {delay: "handling + uniform(1, 2) / speed", servers: infinite}
  return_a3: {delay: 1 / speed, servers: infinite}
  load_a3: 0
  work_a3: triangular(2, 3, 6)
  call_a4: {delay: 0, priority: 4}
  carry_a4: {delay: "handling + uniform(1, 2) / speed", servers: infinite}
  return_a4: {delay: 1 / speed, servers: infinite}
  load_a4: 0
  work_a4: 2
  call_a5: {delay: 0, priority: 5}
  carry_a5: {delay: "handling + uniform(1, 2) / speed", servers: infinite}
  return_a5: {delay: 1 / speed, servers: infinite}
  load_a5: 0
  work_a5: uniform(1, 2)
  release_b: 0
  call_b1: {delay: 0, priority: 1}
  carry_b1: {delay: "handling + uniform(1, 2) / speed", servers: infinite}
  return_b1: {delay: 1 / speed, servers: infinite}
  load_b1: 0
  work_b1: uniform(2, 3)
  call_b2: {delay: 0, priority: 2}
  carry_b2: {delay: "handling + uniform(1, 2) / speed", servers: infinite}
  return_b2: {delay: 1 / speed, servers: infinite}
  load_b2: 0
  work_b2: gamma(shape=4, scale=0.6)
  call_b3: {delay: 0, priority: 3}
  carry_b3: {delay: "handling + uniform(1, 2) / speed", servers: infinite}
  return_b3: {delay: 1 / speed, servers: infinite}
  load_b3: 0
  work_b3: lognormal(mean=4, sd=1)
  call_b4: {delay: 0, priority: 4}
  carry_b4: {delay: "handling + uniform(1, 2) / speed", servers: infinite}
  return_b4: {delay: 1 / speed, servers: infinite}
  load_b4: 0
  work_b4: 2.5
  call_b5: {delay: 0, priority: 5}
  carry_b5: {delay: "handling + uniform(1, 2) / speed", servers: infinite}
  return_b5: {delay: 1 / speed, servers: infinite}
  load_b5: 0
  work_b5: uniform(1, 2)
  wear_lathe: exponential(mean=300)
  service_lathe: {delay: "uniform(10, 20)", priority: 9}
  wear_mill: exponential(mean=400)
  service_mill: {delay: "uniform(15, 25)", priority: 9}
  join: uniform(2, 4)
  ship: 0
places:
  machining_fleet:
    from: [return_a1, return_a2, return_a3, return_b1, return_b2, return_b3]
    to: [call_a1, call_a2, call_a3, call_b1, call_b2, call_b3]
    tokens: machining_agvs
  finishing_fleet:
    from: [return_a4, return_a5, return_b4, return_b5]
    to: [call_a4, call_a5, call_b4, call_b5]
    tokens: finishing_agvs
  lathe: {from: [work_a1, work_b2, service_lathe], to: [load_a1, load_b2, service_lathe], tokens: 1}
  mill: {from: [work_a2, work_b1, service_mill], to: [load_a2, load_b1, service_mill], tokens: 1}
  grinder: {from: [work_a3], to: [load_a3], tokens: 1}
  centre: {from: [work_b3], to: [load_b3], tokens: 1}
  washer: {from: [work_a4, work_b4], to: [load_a4, load_b4], tokens: 1}
  gauge: {from: [work_a5, work_b5], to: [load_a5, load_b5], tokens: 1}
  sound_lathe: {from: service_lathe, to: wear_lathe, tokens: 1}
  worn_lathe: {from: wear_lathe, to: service_lathe}
  sound_mill: {from: service_mill, to: wear_mill, tokens: 1}
  worn_mill: {from: wear_mill, to: service_mill}
  pallets_a: {from: ship, to: release_a, tokens: pallets}
  waiting_a1: {from: release_a, to: {call_a1: lot}}
  riding_a1: {from: call_a1, to: carry_a1}
  empty_a1: {from: carry_a1, to: return_a1}
  queue_a1: {from: {carry_a1: lot}, to: load_a1}
  loaded_a1: {from: load_a1, to: work_a1}
  waiting_a2: {from: work_a1, to: {call_a2: lot}}
  riding_a2: {from: call_a2, to: carry_a2}
  empty_a2: {from: carry_a2, to: return_a2}
  queue_a2: {from: {carry_a2: lot}, to: load_a2}
  loaded_a2: {from: load_a2, to: work_a2}
  waiting_a3: {from: work_a2, to: {call_a3: lot}}
  riding_a3: {from: call_a3, to: carry_a3}
  empty_a3: {from: carry_a3, to: return_a3}
  queue_a3: {from: {carry_a3: lot}, to: load_a3}
  loaded_a3: {from: load_a3, to: work_a3}
  waiting_a4: {from: work_a3, to: {call_a4: lot}}
  riding_a4: {from: call_a4, to: carry_a4}
  empty_a4: {from: carry_a4, to: return_a4}
  queue_a4: {from: {carry_a4: lot}, to: load_a4}
  loaded_a4: {from: load_a4, to: work_a4}
  waiting_a5: {from: work_a4, to: {call_a5: lot}}
  riding_a5: {from: call_a5, to: carry_a5}
  empty_a5: {from: carry_a5, to: return_a5}
  queue_a5: {from: {carry_a5: lot}, to: load_a5}
  loaded_a5: {from: load_a5, to: work_a5}
  finished_a: {from: work_a5, to: join}
  pallets_b: {from: ship, to: release_b, tokens: pallets}
  waiting_b1: {from: release_b, to: {call_b1: lot}}
  riding_b1: {from: call_b1, to: carry_b1}
  empty_b1: {from: carry_b1, to: return_b1}
  queue_b1: {from: {carry_b1: lot}, to: load_b1}
  loaded_b1: {from: load_b1, to: work_b1}
  waiting_b2: {from: work_b1, to: {call_b2: lot}}
  riding_b2: {from: call_b2, to: carry_b2}
  empty_b2: {from: carry_b2, to: return_b2}
  queue_b2: {from: {carry_b2: lot}, to: load_b2}
  loaded_b2: {from: load_b2, to: work_b2}
  waiting_b3: {from: work_b2, to: {call_b3: lot}}
  riding_b3: {from: call_b3, to: carry_b3}
  empty_b3: {from: carry_b3, to: return_b3}
  queue_b3: {from: {carry_b3: lot}, to: load_b3}
  loaded_b3: {from: load_b3, to: work_b3}
  waiting_b4: {from: work_b3, to: {call_b4: lot}}
  riding_b4: {from: call_b4, to: carry_b4}
  empty_b4: {from: carry_b4, to: return_b4}
  queue_b4: {from: {carry_b4: lot}, to: load_b4}
  loaded_b4: {from: load_b4, to: work_b4}
  waiting_b5: {from: work_b4, to: {call_b5: lot}}
  riding_b5: {from: call_b5, to: carry_b5}
  empty_b5: {from: carry_b5, to: return_b5}
  queue_b5: {from: {carry_b5: lot}, to: load_b5}
  loaded_b5: {from: load_b5, to: work_b5}
  finished_b: {from: work_b5, to: join}
  joined: {from: join, to: ship}
output: ship
choices:
  control:
    push: {}
    conwip:   # a cap on the parts in the machining area
      constants: {card_price: 1}
      places:
        cap_a: {from: work_a3, to: release_a, tokens: 2 * lot + 2}
        cap_b: {from: work_b3, to: release_b, tokens: 2 * lot + 2}
    kanban:   # a lot is fetched only when its machine has room
      constants: {card_price: 3}
      places:
        cards_a1: {from: work_a1, to: {call_a1: lot}, tokens: lot + 1}
        cards_a2: {from: work_a2, to: {call_a2: lot}, tokens: lot + 1}
        cards_a3: {from: work_a3, to: {call_a3: lot}, tokens: lot + 1}
        cards_a4: {from: work_a4, to: {call_a4: lot}, tokens: lot + 1}
        cards_a5: {from: work_a5, to: {call_a5: lot}, tokens: lot + 1}
        cards_b1: {from: work_b1, to: {call_b1: lot}, tokens: lot + 1}
        cards_b2: {from: work_b2, to: {call_b2: lot}, tokens: lot + 1}
        cards_b3: {from: work_b3, to: {call_b3: lot}, tokens: lot + 1}
        cards_b4: {from: work_b4, to: {call_b4: lot}, tokens: lot + 1}
        cards_b5: {from: work_b5, to: {call_b5: lot}, tokens: lot + 1}
    hybrid:   # kanbans at the shared machines only
      constants: {card_price: 2}
      places:
        cards_a1: {from: work_a1, to: {call_a1: lot}, tokens: lot + 1}
        cards_a2: {from: work_a2, to: {call_a2: lot}, tokens: lot + 1}
        cards_b1: {from: work_b1, to: {call_b1: lot}, tokens: lot + 1}
        cards_b2: {from: work_b2, to: {call_b2: lot}, tokens: lot + 1}
  lots:
    single: {constants: {lot: 1}}
    pairs: {constants: {lot: 2}}
    triples: {constants: {lot: 3}}
  route:
    mill: {constants: {tooling: 0}}
    centre:   # housings are roughed on the machining centre, which is slower but relieves the mill
      constants: {tooling: 4}
      transitions: {work_b1: "uniform(2, 3.4)"}
      places:
        mill: {from: [work_a2, service_mill], to: [load_a2, service_mill], tokens: 1}
        centre: {from: [work_b1, work_b3], to: [load_b1, load_b3], tokens: 1}
maximize: >-   # profit per hour
  60 * margin * throughput - (3 + 6 * speed) * (machining_agvs + finishing_agvs)
  - 3 * pallets - card_price - tooling
