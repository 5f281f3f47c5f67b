# Laid over compose.yml by `deploy/up --postgres`: two coordinators on one server of PostgreSQL.

x-coordinator: &coordinator
  command: coordinator --postgres postgres://restripe@postgres/postgres --listen 0.0.0.0:7400
  networks: [default, catalog]
  depends_on:
    postgres: {condition: service_healthy}
  environment:
    PGPASSWORD: ${POSTGRES_PASSWORD}
    RESTRIPE_TOKEN: ${RESTRIPE_TOKEN}
    RESTRIPE_HTTP: 0.0.0.0:7480
    RESTRIPE_JSON: "true"
    RESTRIPE_ENCRYPTION_KEY_FILE: ${KEYS_INSIDE:-}

services:
  coordinator: *coordinator
  coordinator-2:
    <<: *coordinator
    image: ${COMPOSE_PROJECT_NAME}
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    volumes: ["${KEYS_OUTSIDE:-/dev/null}:/keys:ro"]
    healthcheck:
      test: [CMD, /program, health]
      interval: 10s
      timeout: 5s
      start_period: 60s

  postgres:
    image: ${COMPOSE_PROJECT_NAME}-postgres
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    networks: [catalog]
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    volumes: ["postgres:/data"]
    # After SIGTERM it would wait for its clients to leave.
    stop_signal: SIGINT
    healthcheck:
      test: [CMD, /postgres/pg_isready, --host, 127.0.0.1, --dbname, postgres]
      interval: 3s
      start_period: 60s

networks:
  catalog:
    internal: true

volumes:
  postgres:
