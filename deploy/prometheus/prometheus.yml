# An example. Make the token with: tutti create token prometheus --role viewer
# Agents serve metrics on loopback unless they are started with --metrics ADDRESS:PORT.

global:
  scrape_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: tutti-controller
    scheme: https
    authorization: {credentials_file: /etc/prometheus/tutti.token}
    tls_config: {ca_file: /etc/tutti/ca.pem}
    static_configs:
      - targets: ["controller-0.example:9480", "controller-1.example:9480", "controller-2.example:9480"]

  - job_name: tutti-agent
    static_configs:
      - targets: ["tor-0.example:9481", "smux-0.example:9482", "host-0.example:9483", "l7-0.example:9484"]
