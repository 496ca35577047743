name: Six machines with scrap, and two mills (hours)
constants: {s: 1/3600, m: 1/60}
line:
  stations:
    saw:   {delay: 50*s, uptime: exponential(mean=120*m), repair: exponential(mean=8*m), scrap: 2%}
    lathe: {delay: 55*s, uptime: exponential(mean=90*m),  repair: exponential(mean=10*m), scrap: 2%}
    mill:  {delay: 116*s, servers: 2, uptime: exponential(mean=100*m), repair: exponential(mean=12*m), scrap: 2%}
    drill: {delay: 52*s, uptime: exponential(mean=150*m), repair: exponential(mean=6*m), scrap: 2%}
    grind: {delay: 56*s, uptime: exponential(mean=80*m),  repair: exponential(mean=9*m), scrap: 2%}
    wash:  {delay: 48*s, uptime: exponential(mean=200*m), repair: exponential(mean=5*m), scrap: 2%}
  buffer: {min: 0, max: 30}
constraints: [total_buffer == 30]
maximize: throughput
