"""Each SDK gets a real model's responses through the gateway, which counts tokens correctly."""

from dataclasses import replace

import pytest

from harness import calls
from harness.gateway import Gateway
from harness.llama import API_KEY, MODEL, Llama
from harness.sdk import CallParams

LABELS = {"provider": "local", "model": MODEL, "key": "alice"}


@pytest.mark.parametrize("call", calls.MODELS)
def test_the_list_holds_only_what_the_key_may_call(
    llama_gateway: Gateway, key: str, call: str
) -> None:
    assert calls.make(call, CallParams(llama_gateway.url, key, MODEL)).models == [MODEL]


# No Responses accumulator: llama.cpp's events lack the `output_index` that it needs.
@pytest.mark.parametrize(
    "call",
    calls.NON_STREAMING + calls.STREAMS + calls.CHAT_ACCUMULATORS + calls.MESSAGES_ACCUMULATORS,
)
def test_a_response_arrives_and_is_counted_as_the_server_reported(
    llama_gateway: Gateway, key: str, call: str
) -> None:
    result = calls.make(call, CallParams(llama_gateway.url, key, MODEL))

    assert "Paris" in result.text
    assert result.tokens is not None
    assert result.tokens.prompt > result.tokens.completion > 0
    streaming = "false" if call in calls.NON_STREAMING else "true"
    assert llama_gateway.tokens(1, **LABELS) == result.tokens
    assert llama_gateway.total("requests_total", streaming=streaming, status="200") == 1


@pytest.mark.parametrize("call", calls.STREAMS_WITHOUT_USAGE)
def test_a_stream_is_counted_when_the_client_asked_for_no_usage(
    llama_gateway: Gateway, llama_cpp: Llama, key: str, call: str
) -> None:
    # This client never sees the counts, so they come from the same request, sent directly.
    direct = calls.make("openai-python.chat", CallParams(llama_cpp.url, API_KEY, MODEL))
    assert direct.tokens is not None

    result = calls.make(call, CallParams(llama_gateway.url, key, MODEL))

    assert result.text == direct.text
    assert result.tokens is None
    counted = llama_gateway.tokens(1, **LABELS)
    assert counted.prompt == direct.tokens.prompt
    assert counted.completion == direct.tokens.completion


@pytest.mark.parametrize(
    "call", [c for c in calls.NON_STREAMING + calls.STREAMS if "node" not in c]
)
def test_counts_add_up_and_include_the_prompt_cache(
    llama_gateway: Gateway, key: str, call: str
) -> None:
    params = CallParams(
        llama_gateway.url, key, MODEL, prompt=f"Count to ten, {call}.", max_tokens=3
    )
    first = calls.make(call, params).tokens
    second = calls.make(call, params).tokens

    assert first is not None
    assert second is not None
    assert second.cached > first.cached
    assert llama_gateway.tokens(2, **LABELS) == tuple(map(sum, zip(first, second, strict=True)))


@pytest.mark.parametrize("call", calls.EMBED)
def test_an_embedding_is_the_servers_own_and_is_counted(
    llama_gateway: Gateway, llama_cpp: Llama, key: str, call: str
) -> None:
    params = CallParams(llama_gateway.url, key, MODEL)
    direct = calls.make(call, replace(params, url=llama_cpp.url, key=API_KEY))

    result = calls.make(call, params)

    assert any(result.vector)
    assert result.vector == pytest.approx(direct.vector, abs=1e-3)
    assert llama_gateway.tokens(1, **LABELS) == result.tokens == direct.tokens
