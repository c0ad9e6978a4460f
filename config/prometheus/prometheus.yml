# Scrapes the compose stack. For your own Prometheus, copy the job and alerts.yml.
global:
  # /metrics shows only the latest complete window: scrape at least once a window to see each one.
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  # BeamMomentsDown looks for this name.
  - job_name: beam-moments
    static_configs:
      - targets: ["monitor:8080"]
