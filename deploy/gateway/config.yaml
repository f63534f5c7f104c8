api_keys: {enabled: true}
providers:  # add the others here, or their keys in the console
  echo: {}
admin:
  tokens:
    - {name: root, token: "${ADMIN_TOKEN}"}
store:
  url: "${DATABASE_URL}"
  master_key: "${MASTER_KEY}"
cluster: {redis_url: "${REDIS_URL}"}
metrics: {listen: ":9090"}  # separate from the port that clients reach
server: {drain_seconds: 25}
logging: {format: json}
