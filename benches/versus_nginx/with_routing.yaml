# Appended to gateway.yaml. Only the last rule matches, so every rule is evaluated.
routing:
  heuristics:
    enabled: @HAS_RULES@
    rules:
      - {match: {keywords: [haiku, sonnet, limerick, short story]}, route: writing}
      - {match: {system_prompt_contains: copy editor}, route: writing}
      - {match: {max_tokens_lt: 20, message_length_lt: 200}, route: writing}
      - {match: {keywords: [proxy, test, the], exclude: [in verse]}, route: coding}
  semantic:
    enabled: @EMBEDS@
    cache_embeddings: @CACHES@
    threshold: 0
  routes:
    - {name: writing, model: gpt-4o-mini, examples: [write a poem about rain, shorten this letter]}
    - {name: coding, model: gpt-4o-mini, examples: [why does this socket close, fix the failing test]}
