# Two gateways, at 127.0.0.1:8080 and :8081, and Grafana at :3000. docs/operations/deployment.md has the steps.
name: llm-gateway

x-gateway: &gateway
  build: ..
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 45s
  volumes: ["./gateway:/etc/llm-gateway:ro"]
  environment:
    DATABASE_URL: postgres://gateway:${POSTGRES_PASSWORD:?}@postgres/gateway
    REDIS_URL: redis://:${REDIS_PASSWORD:?}@redis
    MASTER_KEY: ${MASTER_KEY:?}
    ADMIN_TOKEN: ${ADMIN_TOKEN:?}
  depends_on:
    postgres: {condition: service_healthy}
    redis: {condition: service_started}

services:
  gateway-1:
    <<: *gateway
    ports: ["127.0.0.1:8080:8080"]
  gateway-2:
    <<: *gateway
    ports: ["127.0.0.1:8081:8080"]

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: gateway
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, gateway]
      interval: 2s
      retries: 30

  # Redis persists nothing, since the gateways rebuild budgets and credits from PostgreSQL.
  redis:
    image: redis:8
    restart: unless-stopped
    command: [redis-server, --save, "", --requirepass, "${REDIS_PASSWORD:?}"]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ./prometheus-rules.yaml:/etc/prometheus/prometheus-rules.yaml:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?}
    volumes:
      - ./grafana:/etc/grafana/provisioning:ro
      - ./grafana-dashboard.json:/etc/grafana/dashboards/llm-gateway.json:ro

volumes:
  postgres:
  prometheus:
