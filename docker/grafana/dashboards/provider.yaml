apiVersion: 1
providers:
  - name: Terrace
    type: file
    options:
      path: /etc/grafana/provisioning/dashboards
