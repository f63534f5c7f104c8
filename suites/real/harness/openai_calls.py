"""Calls through OpenAI's Python SDK. `openai_calls.js` has the same ones for Node."""

from typing import Any

from openai import OpenAI
from openai.types import CompletionUsage
from openai.types.chat import ChatCompletion
from openai.types.responses import Response

from .sdk import Answer, Ask, Tokens


def connect(ask: Ask) -> OpenAI:
    return OpenAI(base_url=f"{ask.url}/v1", api_key=ask.key, max_retries=ask.retries, timeout=120)


def chat_request(ask: Ask) -> dict[str, Any]:
    messages = [{"role": "user", "content": ask.prompt}]
    return {
        "model": ask.model,
        "messages": messages,
        "max_tokens": ask.max_tokens,
        "temperature": 0,
    }


def chat_tokens(usage: CompletionUsage | None) -> Tokens | None:
    if usage is None:
        return None
    details = usage.prompt_tokens_details
    cached = details.cached_tokens if details else 0
    return Tokens(usage.prompt_tokens, usage.completion_tokens, cached or 0)


def chat_answer(completion: ChatCompletion) -> Answer:
    return Answer(completion.choices[0].message.content or "", chat_tokens(completion.usage))


def responses_request(ask: Ask) -> dict[str, Any]:
    return {
        "model": ask.model,
        "input": ask.prompt,
        "max_output_tokens": ask.max_tokens,
        "temperature": 0,
    }


def responses_tokens(response: Response) -> Tokens:
    usage = response.usage
    assert usage is not None
    return Tokens(usage.input_tokens, usage.output_tokens, usage.input_tokens_details.cached_tokens)


def models(client: OpenAI, _: Ask) -> Answer:
    return Answer(models=[model.id for model in client.models.list()])


def embed(client: OpenAI, ask: Ask) -> Answer:
    result = client.embeddings.create(model=ask.model, input=ask.prompt)
    return Answer(vector=result.data[0].embedding, tokens=Tokens(result.usage.prompt_tokens, 0, 0))


def chat(client: OpenAI, ask: Ask) -> Answer:
    return chat_answer(client.chat.completions.create(**chat_request(ask)))


def chat_stream(client: OpenAI, ask: Ask) -> Answer:
    return read_chat(client, {**chat_request(ask), "stream_options": {"include_usage": True}})


def chat_stream_without_usage(client: OpenAI, ask: Ask) -> Answer:
    return read_chat(client, chat_request(ask))


def read_chat(client: OpenAI, request: dict[str, Any]) -> Answer:
    text, usage = "", None
    for chunk in client.chat.completions.create(**request, stream=True):
        usage = chunk.usage or usage
        # As in most programs, which would crash on a usage chunk that they had not asked for.
        if chunk.choices or "stream_options" not in request:
            text += chunk.choices[0].delta.content or ""
    return Answer(text, chat_tokens(usage))


def chat_accumulator(client: OpenAI, ask: Ask) -> Answer:
    request = {**chat_request(ask), "stream_options": {"include_usage": True}}
    with client.chat.completions.stream(**request) as stream:
        return chat_answer(stream.get_final_completion())


def responses(client: OpenAI, ask: Ask) -> Answer:
    response = client.responses.create(**responses_request(ask))
    return Answer(response.output_text, responses_tokens(response))


def responses_stream(client: OpenAI, ask: Ask) -> Answer:
    text, tokens = "", None
    for event in client.responses.create(**responses_request(ask), stream=True):
        if event.type == "response.output_text.delta":
            text += event.delta
        elif event.type == "response.completed":
            tokens = responses_tokens(event.response)
    return Answer(text, tokens)


def responses_accumulator(client: OpenAI, ask: Ask) -> Answer:
    with client.responses.stream(**responses_request(ask)) as stream:
        response = stream.get_final_response()
    return Answer(response.output_text, responses_tokens(response))
