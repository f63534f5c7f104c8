"""A rejection reaches each SDK as that SDK's own error."""

import pytest

from harness import calls
from harness.gateway import Gateway, StartGateway, new_key
from harness.llama import MODEL, Llama
from harness.sdk import CallParams, SdkError

MODEL_CALLS = calls.NON_STREAMING + calls.STREAMS + calls.EMBED


@pytest.mark.parametrize("call", calls.MODELS + MODEL_CALLS)
def test_a_wrong_key_is_an_authentication_error(llama_gateway: Gateway, call: str) -> None:
    with pytest.raises(SdkError) as raised:
        calls.make(call, CallParams(llama_gateway.url, new_key(), MODEL))

    assert (raised.value.kind, raised.value.status) == ("AuthenticationError", 401)


@pytest.mark.parametrize("call", MODEL_CALLS)
def test_a_forbidden_model_is_a_permission_error(
    start_gateway: StartGateway, llama_cpp: Llama, key: str, call: str
) -> None:
    keys = [{"name": "bob", "key": key, "allowed_models": ["gpt-*"]}]
    config = {"providers": {"local": llama_cpp.provider()}, "api_keys": {"keys": keys}}

    with pytest.raises(SdkError, match=MODEL) as raised:
        calls.make(call, CallParams(start_gateway(config).url, key, MODEL))

    assert (raised.value.kind, raised.value.status) == ("PermissionDeniedError", 403)
