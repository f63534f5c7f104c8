"""Calls through Anthropic's Python SDK."""

from typing import Any

from anthropic import Anthropic
from anthropic.types import Message

from .sdk import Answer, Ask, Tokens


def connect(ask: Ask) -> Anthropic:
    return Anthropic(base_url=ask.url, api_key=ask.key, max_retries=ask.retries, timeout=120)


def request(ask: Ask) -> dict[str, Any]:
    return {
        "model": ask.model,
        "messages": [{"role": "user", "content": ask.prompt}],
        "max_tokens": ask.max_tokens,
        "extra_body": {"temperature": 0},
    }


def tokens(usage: dict[str, Any]) -> Tokens:
    # Anthropic's input count leaves out what the cache supplied or took.
    read = usage.get("cache_read_input_tokens", 0)
    written = usage.get("cache_creation_input_tokens", 0)
    return Tokens(usage["input_tokens"] + read + written, usage["output_tokens"], read)


def answer(message: Message) -> Answer:
    text = "".join(block.text for block in message.content if block.type == "text")
    return Answer(text, tokens(message.usage.model_dump(exclude_none=True)))


def models(client: Anthropic, _: Ask) -> Answer:
    return Answer(models=[model.id for model in client.models.list()])


def messages(client: Anthropic, ask: Ask) -> Answer:
    return answer(client.messages.create(**request(ask)))


def messages_stream(client: Anthropic, ask: Ask) -> Answer:
    text = ""
    usage: dict[str, Any] = {}
    for event in client.messages.create(**request(ask), stream=True):
        if event.type == "content_block_delta":
            text += event.delta.text
        elif event.type == "message_start":
            usage |= event.message.usage.model_dump(exclude_none=True)
        elif event.type == "message_delta":
            usage |= event.usage.model_dump(exclude_none=True)
    return Answer(text, tokens(usage))


def messages_accumulator(client: Anthropic, ask: Ask) -> Answer:
    with client.messages.stream(**request(ask)) as stream:
        return answer(stream.get_final_message())
