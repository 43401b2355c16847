fabric:
  tunnel_entries: 5
  switches: [{name: s, tier: core, connection_entries: 50}, {name: t, tier: tor, servers: 5},
    {name: u, tier: tor, pod: 1, ecmp_entries: 9}, {name: v, tier: tor, tunnel_entries: 0}]
  links: [{a: s, b: t, gbps: 4}, {a: s, b: u, gbps: 2}, {a: u, b: v, gbps: 1}]
services:
- {name: a, vip: x, backends: {t: 3, u: 4}, buckets: 4, connections: 40, demand: {t: 1, v: 0.5}}
- {name: b, vip: x, backends: {v: 2}, demand: {u: 0.2, "service:b": 0.1}}
- {name: c, pin: t, backends: {u: 1}, demand: {internet: 3}}
