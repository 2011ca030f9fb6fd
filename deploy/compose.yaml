# The example market on a laptop, with no cluster: docker compose -f deploy/compose.yaml up
# The live view is on port 9464, Prometheus on 9090, Grafana on 3000 and Kafka on 9092.
name: edgefare

x-edgefare: &edgefare
  build: {context: .., dockerfile: deploy/Dockerfile}
  read_only: true
  tmpfs: [/tmp]
  depends_on:
    kafka: {condition: service_healthy}
  environment:
    EDGEFARE_CONFIG: /etc/edgefare/settings.yaml
  volumes:
    - ./compose/settings.yaml:/etc/edgefare/settings.yaml:ro
    - ../cli/demo_market.yaml:/etc/edgefare/market.yaml:ro
    - ../examples/coast/demand.csv:/etc/edgefare/demand.csv:ro

services:
  edgefare:
    <<: *edgefare
    ports: ["127.0.0.1:9464:9464"]

  feed:
    <<: *edgefare
    command: [feed, /etc/edgefare/demand.csv, --interval, "15"]
    # The day starts over when it ends.
    restart: unless-stopped

  kafka:
    image: apache/kafka:4.1.0
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INSIDE://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INSIDE://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 10s
      retries: 12

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./compose/prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../helm/edgefare/rules/alerts.yaml:/etc/prometheus/alerts.yaml:ro

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/edgefare/market.json
    volumes:
      - ./compose/grafana-source.yaml:/etc/grafana/provisioning/datasources/edgefare.yaml:ro
      - ./compose/grafana-dashboards.yaml:/etc/grafana/provisioning/dashboards/edgefare.yaml:ro
      - ../helm/edgefare/dashboards:/etc/grafana/edgefare:ro
