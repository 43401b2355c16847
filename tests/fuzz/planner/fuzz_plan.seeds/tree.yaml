fabric: {pods: 2, tors_per_pod: 2, aggs_per_pod: 1, cores: 1, tor_agg_gbps: 9, servers_per_tor: 4,
  tunnel_entries: 4, host_routes: 2}
services:
- {name: a, backends: {tor-0-0: 3, tor-1-1: 2}, backend_gbps: 1.5, failure_domains: 2,
  demand: {tor-0-1: 2.5, tor-1-0: 1, internet: 0.5}}
- {name: b, backends: {tor-0-1: 3, tor-1-0: 1}, backend_gbps: 2, demand: {"service:a": 3}}
- {name: c, backends: {tor-1-0: 2}, failure_domains: 1, demand: {"service:b": 2, tor-0-0: 1}}
