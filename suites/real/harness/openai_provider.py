"""A stand-in for OpenAI that knows one key, and needs it for its model list too."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from . import web
from .web import Reply, Request, json_reply

API_KEY = "sk-mock-Zq3vT8mKd1Xw7LbN5cRy"
MODEL = "gpt-5.4-mini"


@dataclass(frozen=True)
class OpenAiProvider:
    url: str


def handle(request: Request) -> Reply:
    if request.headers.get("authorization") != f"Bearer {API_KEY}":
        return json_reply(401, error={"message": "Wrong key", "code": "invalid_api_key"})
    match request.method, request.path:
        case "GET", "/v1/models":
            return json_reply(200, object="list", data=[{"id": MODEL, "object": "model"}])
        case "POST", "/v1/chat/completions":
            message = {"role": "assistant", "content": "Hello"}
            return json_reply(
                200,
                id="c",
                object="chat.completion",
                created=1,
                model=json.loads(request.body)["model"],
                choices=[{"index": 0, "message": message, "finish_reason": "stop"}],
                usage={"prompt_tokens": 5, "completion_tokens": 1, "total_tokens": 6},
            )
    return json_reply(404, error={"message": "No such route"})


@contextmanager
def serve() -> Iterator[OpenAiProvider]:
    with web.serve(handle) as url:
        yield OpenAiProvider(url)
