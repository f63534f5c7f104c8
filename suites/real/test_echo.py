"""The gateway writes `echo`'s responses itself, so here the SDKs check its three dialects."""

import pytest

from harness import calls
from harness.gateway import Gateway
from harness.sdk import CallParams

PROMPT = 'Say "grüß dich",\n\n  then 你好 🙂'


@pytest.mark.parametrize("call", calls.NON_STREAMING + calls.STREAMS + calls.ACCUMULATORS)
def test_echo_responds_with_the_prompt_and_its_usage(
    echo_gateway: Gateway, key: str, call: str
) -> None:
    result = calls.make(call, CallParams(echo_gateway.url, key, "echo", PROMPT, max_tokens=100))

    assert result.text == PROMPT
    assert result.tokens is not None
    assert result.tokens.completion > 0
    assert echo_gateway.tokens(1, provider="echo", model="echo", key="alice") == result.tokens


@pytest.mark.parametrize("call", calls.STREAMS_WITHOUT_USAGE)
def test_echo_sends_no_usage_unless_requested(echo_gateway: Gateway, key: str, call: str) -> None:
    result = calls.make(call, CallParams(echo_gateway.url, key, "echo", PROMPT, max_tokens=100))

    assert (result.text, result.tokens) == (PROMPT, None)
    assert echo_gateway.tokens(1, provider="echo").completion > 0
