"""No SDK mistakes a truncated stream for a complete response."""

import pytest

from harness import calls, truncating_provider
from harness.gateway import StartGateway
from harness.sdk import CallParams, SdkError


@pytest.mark.parametrize("ending", truncating_provider.ENDINGS)
@pytest.mark.parametrize("call", calls.STREAMS + calls.ACCUMULATORS)
def test_a_stream_that_the_provider_cuts_off_raises(
    start_gateway: StartGateway, key: str, call: str, ending: str
) -> None:
    with truncating_provider.serve(truncating_provider.ENDINGS[ending]) as provider:
        entry = {
            "type": "openai-compat",
            "base_url": provider.url,
            "models": [truncating_provider.MODEL],
            "dialects": ["chat", "messages", "responses"],
        }
        keys = [{"name": "alice", "key": key}]
        gateway = start_gateway({"providers": {"flaky": entry}, "api_keys": {"keys": keys}})

        with pytest.raises(SdkError) as raised:
            calls.make(call, CallParams(gateway.url, key, truncating_provider.MODEL))

    assert len(provider.streams_started) == 1
    # What each SDK raises on an error event, as opposed to a bad status or a broken connection.
    expected = ("APIStatusError", 200) if call.startswith("anthropic") else ("APIError", None)
    assert (raised.value.kind, raised.value.status) == expected
