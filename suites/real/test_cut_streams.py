"""No SDK takes half an answer for a whole one."""

import pytest

from harness import calls, cutting_provider
from harness.gateway import StartGateway
from harness.sdk import Ask, SdkError


@pytest.mark.parametrize("ending", cutting_provider.ENDINGS)
@pytest.mark.parametrize("call", calls.STREAMS + calls.ACCUMULATORS)
def test_a_stream_that_the_provider_cuts_off_raises(
    start_gateway: StartGateway, key: str, call: str, ending: str
) -> None:
    with cutting_provider.serve(cutting_provider.ENDINGS[ending]) as provider:
        entry = {
            "type": "openai-compat",
            "base_url": provider.url,
            "models": [cutting_provider.MODEL],
            "dialects": ["chat", "messages", "responses"],
        }
        keys = [{"name": "alice", "key": key}]
        gateway = start_gateway({"providers": {"flaky": entry}, "api_keys": {"keys": keys}})

        with pytest.raises(SdkError) as raised:
            calls.make(call, Ask(gateway.url, key, cutting_provider.MODEL))

    assert len(provider.streams_begun) == 1
    # What each SDK raises on an error event, as opposed to a bad status or a broken connection.
    expected = ("APIStatusError", 200) if call.startswith("anthropic") else ("APIError", None)
    assert (raised.value.kind, raised.value.status) == expected
