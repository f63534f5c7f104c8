"""Calls through Anthropic's Python SDK."""

from typing import Any

from anthropic import Anthropic
from anthropic.types import Message

from .sdk import CallParams, CallResult, Tokens


def connect(params: CallParams) -> Anthropic:
    return Anthropic(
        base_url=params.url, api_key=params.key, max_retries=params.retries, timeout=120
    )


def request(params: CallParams) -> dict[str, Any]:
    return {
        "model": params.model,
        "messages": [{"role": "user", "content": params.prompt}],
        "max_tokens": params.max_tokens,
        "extra_body": {"temperature": 0},
    }


def tokens(usage: dict[str, Any]) -> Tokens:
    # Anthropic's input count leaves out what the cache supplied or took.
    read = usage.get("cache_read_input_tokens", 0)
    written = usage.get("cache_creation_input_tokens", 0)
    return Tokens(usage["input_tokens"] + read + written, usage["output_tokens"], read)


def to_result(message: Message) -> CallResult:
    text = "".join(block.text for block in message.content if block.type == "text")
    return CallResult(text, tokens(message.usage.model_dump(exclude_none=True)))


def models(client: Anthropic, _: CallParams) -> CallResult:
    return CallResult(models=[model.id for model in client.models.list()])


def messages(client: Anthropic, params: CallParams) -> CallResult:
    return to_result(client.messages.create(**request(params)))


def messages_stream(client: Anthropic, params: CallParams) -> CallResult:
    text = ""
    usage: dict[str, Any] = {}
    for event in client.messages.create(**request(params), stream=True):
        if event.type == "content_block_delta":
            text += event.delta.text
        elif event.type == "message_start":
            usage |= event.message.usage.model_dump(exclude_none=True)
        elif event.type == "message_delta":
            usage |= event.usage.model_dump(exclude_none=True)
    return CallResult(text, tokens(usage))


def messages_accumulator(client: Anthropic, params: CallParams) -> CallResult:
    with client.messages.stream(**request(params)) as stream:
        return to_result(stream.get_final_message())
