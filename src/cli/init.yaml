# llm-gateway reloads this file when you save it. `llm-gateway check` validates it.
listen: "{address}"  # ":8080" is every interface

providers:
{providers}  local:  # Ollama, vLLM or llama.cpp
    base_url: "{local}"
  echo: {{}}  # replies with your own message, for free

api_keys:
  enabled: true
  keys:  # `llm-gateway genkey --name NAME` makes another
    - name: default
      key: "{key}"
      # allowed_models: ["echo", "gpt-*", "claude-*"]

admin:
  tokens:
    - name: root
      token: "{token}"
