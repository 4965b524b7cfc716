global:
  # With Grafana's refresh of a second, this shows a change within two.
  scrape_interval: 500ms
  scrape_timeout: 500ms
  evaluation_interval: 1s

storage:
  tsdb:
    retention: {time: 7d, size: 1GB}

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: dvoc
    static_configs:
      - targets: ["exporter:9750"]
