global: {scrape_interval: 15s}
rule_files: [prometheus-rules.yaml]
scrape_configs:
  - job_name: llm-gateway
    static_configs:
      - targets: ["gateway-1:9090", "gateway-2:9090"]
