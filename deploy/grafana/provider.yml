apiVersion: 1
providers:
  - name: fawac
    type: file
    options: {path: /etc/grafana/dashboards}
