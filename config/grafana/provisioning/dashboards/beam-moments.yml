apiVersion: 1
providers:
  - name: beam-moments
    type: file
    options:
      path: /etc/grafana/dashboards
