# Example alerts. Forwarding outlives the control plane, so only lost traffic is critical.

groups:
  - name: tutti-traffic
    rules:
      - alert: TuttiNoSMux
        expr: sum(tutti_node_up{role="smux"}) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: No SMux is up, so VIPs that are not on a switch are unreachable.

      - alert: TuttiServiceHasNoBackend
        expr: tutti_service_backends_active == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.tenant }}/{{ $labels.service }} refuses new connections."

      - alert: TuttiDrops
        expr: rate(tutti_drops_total[5m]) > 100
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops packets: {{ $labels.reason }}."

      - alert: TuttiL7Unprotected
        expr: tutti_tcpstore_protected == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The death of {{ $labels.instance }} could break its new connections."

  - name: tutti-control
    rules:
      - alert: TuttiNoLeader
        expr: absent(tutti_controller_leader == 1)
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: No controller leads, so forwarding is frozen as it was.

      - alert: TuttiStoreFailing
        expr: increase(tutti_store_failures_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write its state: check the disk or etcd."

      - alert: TuttiNodeDown
        expr: tutti_node_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} is silent or unready: see tutti get nodes."

      - alert: TuttiAgentCutOff
        expr: tutti_agent_connected == 0 and on () tutti_controller_leader == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no session although a controller leads."

      - alert: TuttiPlannerFailing
        expr: increase(tutti_planner_failures_total[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "No new plan can be made: see tutti get placement."

  - name: tutti-capacity
    rules:
      - alert: TuttiSwitchTableFull
        expr: tutti_switch_entries > 0.95 * tutti_switch_entries_limit
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "The {{ $labels.table }} table of {{ $labels.instance }} is nearly full."

      - alert: TuttiTenantNearQuota
        expr: tutti_tenant_usage > 0.9 * tutti_tenant_quota
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.tenant }} has used nine tenths of its {{ $labels.resource }}."
