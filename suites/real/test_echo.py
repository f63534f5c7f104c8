"""The gateway writes `echo`'s answers itself, so here the SDKs judge its three dialects."""

import pytest

from harness import calls
from harness.gateway import Gateway
from harness.sdk import Ask

PROMPT = 'Say "grüß dich",\n\n  then 你好 🙂'


@pytest.mark.parametrize("call", calls.WHOLE + calls.STREAMS + calls.ACCUMULATORS)
def test_echo_answers_with_the_prompt_and_its_usage(
    echo_gateway: Gateway, key: str, call: str
) -> None:
    answer = calls.make(call, Ask(echo_gateway.url, key, "echo", PROMPT, max_tokens=100))

    assert answer.text == PROMPT
    assert answer.tokens is not None
    assert answer.tokens.completion > 0
    assert echo_gateway.tokens(1, provider="echo", model="echo", key="alice") == answer.tokens


@pytest.mark.parametrize("call", calls.STREAMS_WITHOUT_USAGE)
def test_echo_sends_no_usage_unasked(echo_gateway: Gateway, key: str, call: str) -> None:
    answer = calls.make(call, Ask(echo_gateway.url, key, "echo", PROMPT, max_tokens=100))

    assert (answer.text, answer.tokens) == (PROMPT, None)
    assert echo_gateway.tokens(1, provider="echo").completion > 0
