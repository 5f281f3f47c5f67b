# A coordinator, an S3 gateway and 16 nodes on 5 hosts. deploy/up builds the image and writes the secrets to .env.

x-environment: &environment
  RESTRIPE_TOKEN: ${RESTRIPE_TOKEN:?run deploy/up first}
  RESTRIPE_COORDINATOR: ${COORDINATORS:-coordinator:7400}
  RESTRIPE_HTTP: 0.0.0.0:7480
  RESTRIPE_JSON: "true"

x-service: &service
  image: ${COMPOSE_PROJECT_NAME}
  environment: *environment
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    options: {max-size: 10m, max-file: "3"}
  healthcheck:
    test: [CMD, /program, health]
    interval: 10s
    timeout: 5s
    start_period: 60s

services:
  coordinator:
    <<: *service
    command: coordinator --dir /data --listen 0.0.0.0:7400
    environment:
      <<: *environment
      RESTRIPE_ENCRYPTION_KEY_FILE: ${KEYS_INSIDE:-}
    volumes: ["coordinator:/data", "${KEYS_OUTSIDE:-/dev/null}:/keys:ro"]
    ports:
      - 127.0.0.1:${COORDINATOR_PORT:-7400}:7400
      - 127.0.0.1:${HTTP_PORT:-7480}:7480

  gateway:
    <<: *service
    command: gateway --listen 0.0.0.0:7490 --code 6+2 --plan 12+3 --domain localhost
    environment:
      <<: *environment
      RESTRIPE_S3_ACCESS_KEY: ${AWS_ACCESS_KEY_ID}
      RESTRIPE_S3_SECRET_KEY: ${AWS_SECRET_ACCESS_KEY}
      RESTRIPE_ENCRYPTION_KEY_FILE: ${KEYS_INSIDE:-}
      # Uploads that find no memory wait here, in files with no names.
      TMPDIR: /data
    volumes: ["gateway:/data", "${KEYS_OUTSIDE:-/dev/null}:/keys:ro"]
    ports:
      - 127.0.0.1:${S3_PORT:-7490}:7490

  # Nodes advertise names, so they may come back with new addresses. The hosts are pretended.
  node-01:
    <<: *service
    command: node --dir /data --listen 0.0.0.0:7401 --advertise node-01:7401 --host host-1
    volumes: ["node-01:/data"]
  node-02:
    <<: *service
    command: node --dir /data --listen 0.0.0.0:7401 --advertise node-02:7401 --host host-1
    volumes: ["node-02:/data"]
  node-03:
    <<: *service
    command: node --dir /data --listen 0.0.0.0:7401 --advertise node-03:7401 --host host-1
    volumes: ["node-03:/data"]
  node-04:
    <<: *service
    command: node --dir /data --listen 0.0.0.0:7401 --advertise node-04:7401 --host host-2
    volumes: ["node-04:/data"]
  node-05:
    <<: *service
    command: node --dir /data --listen 0.0.0.0:7401 --advertise node-05:7401 --host host-2
    volumes: ["node-05:/data"]
  node-06:
    <<: *service
    command: node --dir /data --listen 0.0.0.0:7401 --advertise node-06:7401 --host host-2
    volumes: ["node-06:/data"]
  node-07:
    <<: *service
    command: node --dir /data --listen 0.0.0.0:7401 --advertise node-07:7401 --host host-3
    volumes: ["node-07:/data"]
  node-08:
    <<: *service
    command: node --dir /data --listen 0.0.0.0:7401 --advertise node-08:7401 --host host-3
    volumes: ["node-08:/data"]
  node-09:
    <<: *service
    command: node --dir /data --listen 0.0.0.0:7401 --advertise node-09:7401 --host host-3
    volumes: ["node-09:/data"]
  node-10:
    <<: *service
    command: node --dir /data --listen 0.0.0.0:7401 --advertise node-10:7401 --host host-4
    volumes: ["node-10:/data"]
  node-11:
    <<: *service
    command: node --dir /data --listen 0.0.0.0:7401 --advertise node-11:7401 --host host-4
    volumes: ["node-11:/data"]
  node-12:
    <<: *service
    command: node --dir /data --listen 0.0.0.0:7401 --advertise node-12:7401 --host host-4
    volumes: ["node-12:/data"]
  node-13:
    <<: *service
    command: node --dir /data --listen 0.0.0.0:7401 --advertise node-13:7401 --host host-5
    volumes: ["node-13:/data"]
  node-14:
    <<: *service
    command: node --dir /data --listen 0.0.0.0:7401 --advertise node-14:7401 --host host-5
    volumes: ["node-14:/data"]
  node-15:
    <<: *service
    command: node --dir /data --listen 0.0.0.0:7401 --advertise node-15:7401 --host host-5
    volumes: ["node-15:/data"]
  node-16:
    <<: *service
    command: node --dir /data --listen 0.0.0.0:7401 --advertise node-16:7401 --host host-5
    volumes: ["node-16:/data"]

volumes:
  coordinator:
  gateway:
  node-01:
  node-02:
  node-03:
  node-04:
  node-05:
  node-06:
  node-07:
  node-08:
  node-09:
  node-10:
  node-11:
  node-12:
  node-13:
  node-14:
  node-15:
  node-16:
