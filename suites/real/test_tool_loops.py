"""The official SDKs finish a tool loop with a provider of each other dialect."""

import json

import anthropic
import openai
import pytest

from harness.scripted import FIRST_TEXT, LAST_TEXT, MODELS, SIGNATURE, THOUGHT

PARAMETERS = {"type": "object", "properties": {"city": {"type": "string"}}}
QUESTION = {"role": "user", "content": "Is it cold in Oslo?"}
RESULT = "Three degrees"


def chat_loop(url, key, model, streams):
    client = openai.OpenAI(base_url=f"{url}/v1", api_key=key, max_retries=0)
    tools = [{"type": "function", "function": {"name": "weather", "parameters": PARAMETERS}}]

    def send(*messages):
        request = {"model": model, "messages": messages, "tools": tools, "reasoning_effort": "low"}
        if not streams:
            return client.chat.completions.create(**request).choices[0]
        with client.chat.completions.stream(**request) as stream:
            return stream.get_final_completion().choices[0]

    first = send(QUESTION)
    [call] = first.message.tool_calls
    assert (first.finish_reason, first.message.reasoning_content) == ("tool_calls", THOUGHT)
    last = send(
        QUESTION, first.message, {"role": "tool", "tool_call_id": call.id, "content": RESULT}
    )
    return first.message.content, json.loads(call.function.arguments), last.message.content


def responses_loop(url, key, model, streams):
    client = openai.OpenAI(base_url=f"{url}/v1", api_key=key, max_retries=0)
    tools = [{"type": "function", "name": "weather", "parameters": PARAMETERS}]

    def send(*items):
        request = {"model": model, "input": items, "tools": tools, "reasoning": {"effort": "low"}}
        if not streams:
            return client.responses.create(**request)
        with client.responses.stream(**request) as stream:
            return stream.get_final_response()

    first = send(QUESTION)
    call = first.output[-1]
    assert first.output[0].summary[0].text == THOUGHT
    result = {"type": "function_call_output", "call_id": call.call_id, "output": RESULT}
    last = send(QUESTION, *first.output, result)
    return first.output_text, json.loads(call.arguments), last.output_text


def messages_loop(url, key, model, streams):
    client = anthropic.Anthropic(base_url=url, api_key=key, max_retries=0)
    tools = [{"name": "weather", "input_schema": PARAMETERS}]

    def send(*messages):
        request = {"model": model, "messages": messages, "tools": tools, "max_tokens": 4000}
        request["thinking"] = {"type": "enabled", "budget_tokens": 2000}
        if not streams:
            return client.messages.create(**request)
        with client.messages.stream(**request) as stream:
            return stream.get_final_message()

    first = send(QUESTION)
    call = first.content[-1]
    assert (first.stop_reason, first.content[0].thinking) == ("tool_use", THOUGHT)
    result = {"type": "tool_result", "tool_use_id": call.id, "content": RESULT}
    assistant = {"role": "assistant", "content": first.content}
    last = send(QUESTION, assistant, {"role": "user", "content": [result]})
    return first.content[1].text, call.input, last.content[-1].text


LOOPS = {"chat": chat_loop, "responses": responses_loop, "messages": messages_loop}


@pytest.mark.parametrize(("client", "dialect"), [(a, b) for a in LOOPS for b in MODELS if a != b])
def test_a_tool_loop_completes(scripted_gateway, script, key, client, dialect):
    for streams in (False, True):
        outcome = LOOPS[client](scripted_gateway.url, key, MODELS[dialect], streams)
        assert outcome == (FIRST_TEXT, {"city": "Oslo"}, LAST_TEXT)
        second_request = json.dumps(script.requests[-1])
        assert RESULT in second_request
        assert (THOUGHT if dialect == "chat" else f'"{SIGNATURE}"') in second_request
    assert scripted_gateway.tokens(requests=4)[:2] == (44, 28)
