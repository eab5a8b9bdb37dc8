# Set FAWAC_ROBOT_TOKEN, FAWAC_ADMIN_TOKEN and GRAFANA_PASSWORD, then: docker compose up
# Links in pages begin with the three *_PUBLIC_URL variables, which default to the published ports.
name: fawac
services:
  fawac:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    environment:
      FAWAC_ROBOT_TOKEN: ${FAWAC_ROBOT_TOKEN:?set a token for robots}
      FAWAC_ADMIN_TOKEN: ${FAWAC_ADMIN_TOKEN:?set a token for admins}
      FAWAC_ALERTMANAGER: http://alertmanager:9093
      FAWAC_PUBLIC_URL: ${FAWAC_PUBLIC_URL:-http://127.0.0.1:9464}
    ports: ["127.0.0.1:50051:50051", "127.0.0.1:9464:9464"]
    volumes: ["data:/data"]
    read_only: true
    cap_drop: [ALL]
    restart: unless-stopped
  prometheus:
    image: prom/prometheus:v2.53.4
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.external-url=${PROMETHEUS_PUBLIC_URL:-http://127.0.0.1:9090}
      - --web.route-prefix=/ # Or a path in that URL would move the API too.
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    restart: unless-stopped
  alertmanager:
    image: prom/alertmanager:v0.28.1
    command:
      - --config.file=/etc/alertmanager/alertmanager.yml
      - --storage.path=/alertmanager
      - --web.external-url=${ALERTMANAGER_PUBLIC_URL:-http://127.0.0.1:9093}
      - --web.route-prefix=/
    ports: ["127.0.0.1:9093:9093"]
    volumes: ["./alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro"]
    restart: unless-stopped
  grafana:
    image: grafana/grafana:11.6.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set a password for Grafana}
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/fawac.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/fawac.yml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/fawac.json:ro
    restart: unless-stopped
volumes:
  data:
  prometheus:
