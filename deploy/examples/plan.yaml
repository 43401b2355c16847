# A small planning problem:  tutti plan -f plan.yaml --mode rubik --max-moves 0.25
fabric:
  pods: 4
  tors_per_pod: 2
  aggs_per_pod: 2
  cores: 4
  tor_agg_gbps: 10
  agg_core_gbps: 40
  servers_per_tor: 8
  tunnel_entries: 16

services:
  - name: web
    backends: {tor-0-0: 4, tor-3-1: 2}
    backend_gbps: 1.0
    failure_domains: 2
    demand: {tor-0-0: 1.5, tor-2-0: 0.9, internet: 0.8}
  - name: cache
    backends: {tor-1-0: 3, tor-2-1: 3}
    backend_gbps: 2.5
    demand: {"service:web": 6.0}
