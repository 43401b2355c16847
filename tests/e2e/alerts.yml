# For promtool: every example alert is silent on a healthy site, and fires an hour into its fault.

rule_files:
  - ../../deploy/prometheus/alerts.yml

tests:
  - interval: 1m
    input_series:
      - {series: 'tutti_node_up{role="smux",node="m"}', values: 1x59 0x60}
      - {series: 'tutti_service_backends_active{tenant="t",service="s"}', values: 2x59 0x60}
      - {series: 'tutti_drops_total{reason="r"}', values: 0x59 0+60000x60}
      - {series: tutti_tcpstore_protected, values: 1x59 0x60}
      - {series: tutti_controller_leader, values: 1x119 0x10}
      - {series: tutti_store_failures_total, values: 0x59 0+1x60}
      - {series: tutti_agent_connected, values: 1x59 0x60}
      - {series: tutti_planner_failures_total, values: 0x59 0+1x60}
      - {series: 'tutti_switch_entries{table="ecmp"}', values: 10x59 99x60}
      - {series: 'tutti_switch_entries_limit{table="ecmp"}', values: 100x120}
      - {series: 'tutti_tenant_usage{tenant="t"}', values: 1x59 10x60}
      - {series: 'tutti_tenant_quota{tenant="t"}', values: 10x120}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 59m, exp_samples: []}
      - expr: count(count by (alertname) (ALERTS{alertstate="firing"}))
        eval_time: 119m
        exp_samples: [{labels: "{}", value: 10}]
      - expr: count(ALERTS{alertname="TuttiNoLeader",alertstate="firing"})
        eval_time: 125m
        exp_samples: [{labels: "{}", value: 1}]
