"""Calls through OpenAI's Python SDK. `openai_calls.js` has the same ones for Node."""

from typing import Any

from openai import OpenAI
from openai.types import CompletionUsage
from openai.types.chat import ChatCompletion
from openai.types.responses import Response

from .sdk import CallParams, CallResult, Tokens


def connect(params: CallParams) -> OpenAI:
    return OpenAI(
        base_url=f"{params.url}/v1", api_key=params.key, max_retries=params.retries, timeout=120
    )


def chat_request(params: CallParams) -> dict[str, Any]:
    messages = [{"role": "user", "content": params.prompt}]
    return {
        "model": params.model,
        "messages": messages,
        "max_tokens": params.max_tokens,
        "temperature": 0,
    }


def chat_tokens(usage: CompletionUsage | None) -> Tokens | None:
    if usage is None:
        return None
    details = usage.prompt_tokens_details
    cached = details.cached_tokens if details else 0
    return Tokens(usage.prompt_tokens, usage.completion_tokens, cached or 0)


def chat_result(completion: ChatCompletion) -> CallResult:
    return CallResult(completion.choices[0].message.content or "", chat_tokens(completion.usage))


def responses_request(params: CallParams) -> dict[str, Any]:
    return {
        "model": params.model,
        "input": params.prompt,
        "max_output_tokens": params.max_tokens,
        "temperature": 0,
    }


def responses_tokens(response: Response) -> Tokens:
    usage = response.usage
    assert usage is not None
    return Tokens(usage.input_tokens, usage.output_tokens, usage.input_tokens_details.cached_tokens)


def models(client: OpenAI, _: CallParams) -> CallResult:
    return CallResult(models=[model.id for model in client.models.list()])


def embed(client: OpenAI, params: CallParams) -> CallResult:
    result = client.embeddings.create(model=params.model, input=params.prompt)
    return CallResult(
        vector=result.data[0].embedding, tokens=Tokens(result.usage.prompt_tokens, 0, 0)
    )


def chat(client: OpenAI, params: CallParams) -> CallResult:
    return chat_result(client.chat.completions.create(**chat_request(params)))


def chat_stream(client: OpenAI, params: CallParams) -> CallResult:
    return read_chat(client, {**chat_request(params), "stream_options": {"include_usage": True}})


def chat_stream_without_usage(client: OpenAI, params: CallParams) -> CallResult:
    return read_chat(client, chat_request(params))


def read_chat(client: OpenAI, request: dict[str, Any]) -> CallResult:
    text, usage = "", None
    for chunk in client.chat.completions.create(**request, stream=True):
        usage = chunk.usage or usage
        # As in most programs, which would crash on a usage chunk that they had not asked for.
        if chunk.choices or "stream_options" not in request:
            text += chunk.choices[0].delta.content or ""
    return CallResult(text, chat_tokens(usage))


def chat_accumulator(client: OpenAI, params: CallParams) -> CallResult:
    request = {**chat_request(params), "stream_options": {"include_usage": True}}
    with client.chat.completions.stream(**request) as stream:
        return chat_result(stream.get_final_completion())


def responses(client: OpenAI, params: CallParams) -> CallResult:
    response = client.responses.create(**responses_request(params))
    return CallResult(response.output_text, responses_tokens(response))


def responses_stream(client: OpenAI, params: CallParams) -> CallResult:
    text, tokens = "", None
    for event in client.responses.create(**responses_request(params), stream=True):
        if event.type == "response.output_text.delta":
            text += event.delta
        elif event.type == "response.completed":
            tokens = responses_tokens(event.response)
    return CallResult(text, tokens)


def responses_accumulator(client: OpenAI, params: CallParams) -> CallResult:
    with client.responses.stream(**responses_request(params)) as stream:
        response = stream.get_final_response()
    return CallResult(response.output_text, responses_tokens(response))
