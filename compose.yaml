# Kafka, generated traffic, a worker that counts its users, and a server to ask.
#
#   docker compose up --build --detach
#   docker compose run --rm worker watch -b kafka:19092 --topic counts
#   curl localhost:9465/v1/union
#
# From the host, Kafka is at 127.0.0.1:9092.
name: bottomk

services:
  kafka:
    image: apache/kafka:4.1.0
    ports:
      - "127.0.0.1:9092:9092"
    # The image drops its own configuration once any setting is given, so this is all of it.
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: COMPOSE
      KAFKA_LISTENERS: HOST://:9092,COMPOSE://:19092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,COMPOSE://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,COMPOSE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      # The traffic never ends, so bound the disk that it takes. Compacted topics are not affected.
      KAFKA_LOG_RETENTION_BYTES: "268435456"
      KAFKA_LOG_SEGMENT_BYTES: "67108864"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 10s
      timeout: 20s
      retries: 12

  traffic:
    build: .
    command: demo -b kafka:19092 --traffic-only --topic events
    depends_on:
      kafka:
        condition: service_healthy

  worker:
    build: .
    command: run -b kafka:19092 --topic events --key user --output counts
    depends_on:
      - traffic
    # It exits with an error until the traffic has created the topic.
    restart: on-failure

  server:
    build: .
    # Only the host's loopback and these services can reach it. With real data, use --token-file.
    command: serve -b kafka:19092 --output counts --listen 0.0.0.0:9465 --no-token
    ports:
      - "127.0.0.1:9465:9465"
    depends_on:
      kafka:
        condition: service_healthy
