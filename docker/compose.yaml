# Terrace, Prometheus and Grafana, for this machine alone: docker compose --file docker/compose.yaml up
name: terrace

services:
  terrace:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    ports: ["127.0.0.1:9042:9042", "127.0.0.1:9180:9180"]
    volumes: ["terrace:/var/lib/terrace"]
    ulimits:
      nofile: 1048576
    # A clean stop flushes the memtables.
    stop_grace_period: 2m
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      # Anyone who reaches it may look, and there is no administrator with a known password.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/provisioning/dashboards/terrace.json
    volumes:
      - ./grafana/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/dashboards:/etc/grafana/provisioning/dashboards:ro
    restart: unless-stopped

volumes:
  terrace:
  prometheus:
