global: {scrape_interval: 5s, evaluation_interval: 15s}
rule_files: [/etc/prometheus/alerts.yaml]
scrape_configs:
  - job_name: edgefare
    static_configs:
      - targets: ["edgefare:9464"]
