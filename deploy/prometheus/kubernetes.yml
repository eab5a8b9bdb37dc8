# In place of prometheus.yml, for the replicas in deploy/kubernetes.
global:
  scrape_interval: 5s
  evaluation_interval: 5s
rule_files: [rules.yml]
alerting:
  alertmanagers:
    - static_configs:
        - targets: ["fawac-alertmanager:9093"]
scrape_configs:
  - job_name: fawac
    scheme: https
    tls_config:
      ca_file: ca.pem
      # Each pod is scraped by its IP, which no certificate names. Put a name that yours has.
      server_name: fawac
    kubernetes_sd_configs:
      - role: pod
        namespaces: {own_namespace: true}
        selectors:
          - {role: pod, label: app=fawac, field: status.phase=Running}
    relabel_configs:
      - source_labels: [__meta_kubernetes_pod_container_port_name]
        regex: web
        action: keep
