"""Prometheus's own linter accepts `/metrics`."""

import subprocess

import pytest

from harness import calls
from harness.gateway import Gateway, new_key
from harness.llama import MODEL
from harness.sdk import CallParams, SdkError


def test_promtool_accepts_the_page_after_traffic(llama_gateway: Gateway, key: str) -> None:
    # A labelled metric is on the page only once something has been counted in it.
    url = llama_gateway.url
    for call in ("openai-python.chat", "anthropic.messages_stream"):
        calls.make(call, CallParams(url, key, MODEL, max_tokens=2))
    for rejected in (CallParams(url, new_key(), MODEL), CallParams(url, key, "echo")):
        with pytest.raises(SdkError):
            calls.make("openai-python.chat", rejected)
    assert llama_gateway.tokens(2, provider="local").completion > 0
    assert llama_gateway.total("denied_total") == 2

    done = subprocess.run(
        ["promtool", "check", "metrics"],
        input=llama_gateway.metrics(),
        capture_output=True,
        text=True,
        timeout=60,
        check=False,
    )

    assert (done.returncode, done.stdout + done.stderr) == (0, "")
