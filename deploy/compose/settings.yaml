version: 1
market_file: market.yaml
kafka_servers: kafka:19092
cluster: none
period_seconds: 15
time_limit_seconds: 10
http_host: 0.0.0.0
