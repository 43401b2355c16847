site: {fabric: [10.0.0.0/8], tunnel: ipv6, stores: ["10.0.0.1:11211"], planner: {mode: duet}}
topology:
  switches: [{name: t, tier: tor, pod: 0, prefixes: [10.0.0.0/24]}, {name: a, tier: agg, pod: 0}]
  links: [{a: t, b: a, gbps: 10}]
tenants: [{name: t, pools: [198.51.100.0/30], backend_prefixes: 10.0.0.0/8, quota: {vips: 1}}]
services: [{name: a, tenant: t, port: 443, protocol: tls, rules: [{match: {sni: a}, least_loaded: g}]}]
