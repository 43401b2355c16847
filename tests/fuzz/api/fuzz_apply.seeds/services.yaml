services:
- {name: a, port: 80, dispatch: hunt, hunt: {threshold: 3}, health: {path: /up}, remember: yes,
   backends: [{address: 10.0.0.2, weight: 2, capacity: 5}, {address: 10.0.0.3, agent: false}]}
- {name: b, port: 53, protocol: udp, vip: "2001:db8:f::1", snat: on, rate_limit: {mbps: 5},
   dispatch: adaptive, adaptive: {classes: 2}, backends: [{address: "fd00::1", port: 5353}]}
- name: c
  port: 80
  protocol: http
  backends: [{address: 10.0.0.2, group: app}]
  rules:
  - {priority: 2, match: {path: "*.jpg", header: {a: b}, cookie: c=d}, split: {app: 1}}
  - {match: {source: 10.0.0.0/8, method: get}, sticky: app, backup: spare}
