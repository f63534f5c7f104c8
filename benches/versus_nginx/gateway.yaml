# The gateway as a team would run it.
listen: "@LISTEN@"
server:
  workers: @WORKERS@
providers:
  openai:
    base_url: "http://@PROVIDER@/v1"
    api_key: "@PROVIDER_KEY@"
    dialects: ["@DIALECT@"]
api_keys:
  enabled: true
  keys:
    - name: bench
      key: "@CLIENT_KEY@"
      allowed_models: ["gpt-*"]
metrics:
  enabled: true
logging:
  level: info
  access: true
