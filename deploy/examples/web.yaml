# Two services for the testbed, in front of web servers on port 8080. `tutti testbed demo` starts
# the servers and applies this file.
services:
  # Layer 4: servers see the client's address, and answer it directly.
  - name: web
    vip: 198.18.0.10
    port: 80
    health: {type: http, path: /healthz}
    backends:
      - {address: 10.0.0.2, port: 8080}
      - {address: 10.1.0.2, port: 8080}
      - {address: 10.0.1.2, port: 8080, weight: 2}

  # Layer 7: each request is routed on its own.
  - name: site
    vip: 198.18.0.11
    protocol: http
    port: 80
    backends:
      - {address: 10.0.1.2, port: 8080, group: static}
      - {address: 10.2.0.2, port: 8080, group: app}
    rules:
      - {priority: 1, match: {path: "/files/*"}, split: {static: 1}}
      - {priority: 0, least_loaded: app}
