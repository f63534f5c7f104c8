# A minimal LiteLLM proxy that checks a key: no database, and so no virtual keys or budgets.
model_list:
  - model_name: gpt-4o-mini
    litellm_params:
      model: openai/gpt-4o-mini
      api_base: "http://@PROVIDER@/v1"
      api_key: "@PROVIDER_KEY@"
general_settings:
  master_key: "@CLIENT_KEY@"
