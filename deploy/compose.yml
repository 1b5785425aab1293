# Three coordinators, ten nodes, a gateway and the console, with TLS on every link. `deploy/up` starts it.

x-environment: &environment
  BINOM_ENDPOINT: &coordinators coordinator-0:7400,coordinator-1:7400,coordinator-2:7400
  BINOM_PEERS: *coordinators
  BINOM_TOKEN_FILE: /secrets/token
  BINOM_TLS_CA: /secrets/ca.pem
  BINOM_TLS_CERT: /secrets/server.pem
  BINOM_TLS_KEY: /secrets/server.key
  BINOM_DIR: /data/binom
  BINOM_LISTEN: 0.0.0.0:7400
  BINOM_METRICS_LISTEN: 0.0.0.0:7401
  BINOM_LOG_FORMAT: json
  BINOM_REPAIR_AFTER: ${BINOM_REPAIR_AFTER:-1m}

x-server: &server
  image: ${BINOM_IMAGE:-binom}
  environment: *environment
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 30s
  depends_on:
    secrets:
      condition: service_completed_successfully
  healthcheck:
    test: [CMD, binom, health, "127.0.0.1:7400"]
    interval: 10s
    timeout: 5s

# Only the gateway and the console get the master key.
x-client: &client
  <<: *server
  environment:
    <<: *environment
    BINOM_MASTER_KEY_FILE: /master/master.key
  depends_on:
    secrets:
      condition: service_completed_successfully
    master-key:
      condition: service_completed_successfully
  volumes: ["secrets:/secrets:ro", "master-key:/master:ro"]

services:
  # Makes the certificates and the token on the first start.
  secrets:
    image: ${BINOM_IMAGE:-binom}
    command: certs /secrets --host gateway
    network_mode: none
    volumes: ["secrets:/secrets"]

  # Makes the master key for encryption on the first start.
  master-key:
    image: ${BINOM_IMAGE:-binom}
    command: encryption new-master /master/master.key --if-missing
    network_mode: none
    volumes: ["master-key:/master"]

  gateway:
    <<: *client
    command: gateway --listen 0.0.0.0:9000
    # Requests in progress get ten minutes, after --stop-delay.
    stop_grace_period: 630s
    ports: ["127.0.0.1:${BINOM_S3_PORT:-9000}:9000"]
    healthcheck:
      # This asks the gateway's /_health. The image has no curl.
      test: [CMD, binom, health, --gateway, "127.0.0.1:9000"]
      interval: 10s
      timeout: 20s

  console:
    <<: *client
    command: console --listen 0.0.0.0:9001 --s3-url https://127.0.0.1:${BINOM_S3_PORT:-9000}
    ports: ["127.0.0.1:${BINOM_CONSOLE_PORT:-9001}:9001"]
    healthcheck:
      test: [CMD, binom, health, --gateway, "127.0.0.1:9001"]
      interval: 10s
      timeout: 20s

  coordinator-0:
    <<: *server
    command: coordinator --advertise coordinator-0:7400
    volumes: ["secrets:/secrets:ro", "coordinator-0:/data"]

  coordinator-1:
    <<: *server
    command: coordinator --advertise coordinator-1:7400
    volumes: ["secrets:/secrets:ro", "coordinator-1:/data"]

  coordinator-2:
    <<: *server
    command: coordinator --advertise coordinator-2:7400
    volumes: ["secrets:/secrets:ro", "coordinator-2:/data"]

  node-0:
    <<: *server
    command: node --name node-0 --advertise node-0:7400
    volumes: ["secrets:/secrets:ro", "node-0:/data"]

  node-1:
    <<: *server
    command: node --name node-1 --advertise node-1:7400
    volumes: ["secrets:/secrets:ro", "node-1:/data"]

  node-2:
    <<: *server
    command: node --name node-2 --advertise node-2:7400
    volumes: ["secrets:/secrets:ro", "node-2:/data"]

  node-3:
    <<: *server
    command: node --name node-3 --advertise node-3:7400
    volumes: ["secrets:/secrets:ro", "node-3:/data"]

  node-4:
    <<: *server
    command: node --name node-4 --advertise node-4:7400
    volumes: ["secrets:/secrets:ro", "node-4:/data"]

  node-5:
    <<: *server
    command: node --name node-5 --advertise node-5:7400
    volumes: ["secrets:/secrets:ro", "node-5:/data"]

  node-6:
    <<: *server
    command: node --name node-6 --advertise node-6:7400
    volumes: ["secrets:/secrets:ro", "node-6:/data"]

  node-7:
    <<: *server
    command: node --name node-7 --advertise node-7:7400
    volumes: ["secrets:/secrets:ro", "node-7:/data"]

  node-8:
    <<: *server
    command: node --name node-8 --advertise node-8:7400
    volumes: ["secrets:/secrets:ro", "node-8:/data"]

  node-9:
    <<: *server
    command: node --name node-9 --advertise node-9:7400
    volumes: ["secrets:/secrets:ro", "node-9:/data"]

volumes:
  secrets:
  master-key:
  coordinator-0:
  coordinator-1:
  coordinator-2:
  node-0:
  node-1:
  node-2:
  node-3:
  node-4:
  node-5:
  node-6:
  node-7:
  node-8:
  node-9:
