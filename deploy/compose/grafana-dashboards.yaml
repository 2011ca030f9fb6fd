apiVersion: 1
providers:
  - name: edgefare
    type: file
    options: {path: /etc/grafana/edgefare}
