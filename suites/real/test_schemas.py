"""What the gateway writes, validated against the providers' schemas, from recorded traffic."""

import base64
import json

import pytest

from harness import schemas, web
from harness.process import REPOSITORY
from harness.scripted import MODELS

PATHS = {"chat": "chat/completions", "responses": "responses", "messages": "messages"}
FOLDERS = {
    "chat": "openai-chat",
    "responses": "openai-responses",
    "messages": "anthropic",
    "gemini": "gemini",
    "converse": "bedrock-converse",
}
PAIRS = [(client, dialect) for client in PATHS for dialect in MODELS if client != dialect]


def recordings(dialect, skip_stream_errors=False):
    files = sorted(schemas.shared("wire", FOLDERS[dialect]).iterdir())
    every = {file.name: json.loads(file.read_text()) for file in files}
    successful = {
        name: it
        for name, it in every.items()
        if it["response"]["status"] == 200 and not (skip_stream_errors and has_stream_error(it))
    }
    assert len(successful) >= 10
    return successful


def has_stream_error(recording):
    return recording["expect"].get("stream_error")


@pytest.mark.parametrize(("client", "dialect"), PAIRS)
def test_a_translated_request_is_valid(scripted_gateway, script, key, client, dialect):
    bodies = {name: it["request"]["body"] for name, it in recordings(client).items()}
    golden = REPOSITORY / "tests" / "golden" / "requests" / f"{client}.json"
    bodies["golden"] = json.loads(golden.read_text())
    for name, body in bodies.items():
        url = f"{scripted_gateway.url}/v1/{PATHS[client]}"
        reply = web.fetch("POST", url, key, body | {"model": MODELS[dialect]})
        print(name, reply.status, reply.text[:200] * (reply.status != 200))
        assert reply.status == 200 or "has no way to take" in reply.text
    assert len(script.requests) >= 0.8 * len(bodies)


@pytest.mark.parametrize(("client", "dialect"), PAIRS)
def test_a_translated_response_is_valid(start_gateway, script, client, dialect):
    replies = []
    with web.serve(lambda _: replies[-1]) as script.url:
        gateway = start_gateway({"providers": script.providers()})
        for name, recording in recordings(dialect, skip_stream_errors=True).items():
            print(name)
            sent = recording["response"]
            binary = base64.b64decode(sent.get("body_base64", ""))
            replies.append(web.Reply(200, sent.get("body", ""), sent["content_type"], binary))
            url = f"{gateway.url}/v1/{PATHS[client]}"
            request = {"model": MODELS[dialect], "messages": [], "input": "Hello"}
            whole = web.fetch("POST", url, body=request)
            schemas.check_response(client, json.loads(whole.text), is_event=False)
            streaming = {"stream": True, "stream_options": {"include_usage": True}}
            lines = web.fetch("POST", url, body=request | streaming).text.splitlines()
            events = [json.loads(line[6:]) for line in lines if line.startswith("data: {")]
            # A long response's deltas are all alike.
            shapes = {(it.get("type"), len(json.dumps(it)) // 8): it for it in events}
            assert shapes
            for event in shapes.values():
                schemas.check_response(client, event, is_event=True)


@pytest.mark.parametrize("dialect", MODELS)
def test_the_checks_reject_a_wrong_request(dialect):
    golden = next((REPOSITORY / "tests" / "golden" / "requests").glob(f"*-to-{dialect}.json"))
    body = json.loads(golden.read_text())["body"]
    schemas.check_request(dialect, body)
    turns = next(body[name] for name in ("messages", "input", "contents") if name in body)
    turns[0]["role"] = 7
    with pytest.raises(Exception, match=r"role|7"):
        schemas.check_request(dialect, body)
