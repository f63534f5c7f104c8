# Appended to gateway.yaml. An `admin` section opens the store, and so usage is stored.
admin:
  tokens:
    - name: bench
      token: "@ADMIN_TOKEN@"
data_dir: "@DATA_DIR@"
# Prices are fixed here, so that the spend can be checked whatever the built-in table says.
prices:
  - model: "gpt-*"
    input: 0.15
    output: 0.60
    context_window: 128000
    max_output_tokens: 16384
