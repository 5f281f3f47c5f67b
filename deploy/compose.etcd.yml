# Laid over compose.yml by `deploy/up --etcd`: two coordinators on three etcd members.

x-coordinator: &coordinator
  command: coordinator --etcd etcd-1:2379,etcd-2:2379,etcd-3:2379 --listen 0.0.0.0:7400
  networks: [default, catalog]

x-member: &member
  image: ${COMPOSE_PROJECT_NAME}-etcd
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  networks: [catalog]
  environment:
    ETCD_DATA_DIR: /data/etcd
    ETCD_INITIAL_CLUSTER: etcd-1=http://etcd-1:2380,etcd-2=http://etcd-2:2380,etcd-3=http://etcd-3:2380
    ETCD_LISTEN_CLIENT_URLS: http://0.0.0.0:2379
    ETCD_LISTEN_PEER_URLS: http://0.0.0.0:2380

services:
  coordinator: *coordinator
  coordinator-2:
    <<: *coordinator
    image: ${COMPOSE_PROJECT_NAME}
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    environment:
      RESTRIPE_TOKEN: ${RESTRIPE_TOKEN}
      RESTRIPE_HTTP: 0.0.0.0:7480
      RESTRIPE_JSON: "true"
      RESTRIPE_ENCRYPTION_KEY_FILE: ${KEYS_INSIDE:-}
    volumes: ["${KEYS_OUTSIDE:-/dev/null}:/keys:ro"]
    healthcheck:
      test: [CMD, /program, health]
      interval: 10s
      timeout: 5s
      start_period: 60s

  etcd-1:
    <<: *member
    command: --name etcd-1 --advertise-client-urls http://etcd-1:2379 --initial-advertise-peer-urls http://etcd-1:2380
    volumes: ["etcd-1:/data"]
  etcd-2:
    <<: *member
    command: --name etcd-2 --advertise-client-urls http://etcd-2:2379 --initial-advertise-peer-urls http://etcd-2:2380
    volumes: ["etcd-2:/data"]
  etcd-3:
    <<: *member
    command: --name etcd-3 --advertise-client-urls http://etcd-3:2379 --initial-advertise-peer-urls http://etcd-3:2380
    volumes: ["etcd-3:/data"]

networks:
  # etcd asks for no token, so only the coordinators share its network.
  catalog:
    internal: true

volumes:
  etcd-1:
  etcd-2:
  etcd-3:
