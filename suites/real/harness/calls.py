"""The calls that the tests make, each named `SDK.CALL`."""

from dataclasses import asdict

import anthropic
import openai

from . import anthropic_calls, node, openai_calls
from .sdk import CallParams, CallResult, SdkError, Tokens


def in_both_openai_sdks(*names: str) -> list[str]:
    return [f"{sdk}.{name}" for sdk in ("openai-python", "openai-node") for name in names]


MODELS = [*in_both_openai_sdks("models"), "anthropic.models"]
EMBED = in_both_openai_sdks("embed")
NON_STREAMING = [*in_both_openai_sdks("chat", "responses"), "anthropic.messages"]
STREAMS = [*in_both_openai_sdks("chat_stream", "responses_stream"), "anthropic.messages_stream"]
STREAMS_WITHOUT_USAGE = in_both_openai_sdks("chat_stream_without_usage")
# The SDKs' helpers that rebuild a whole response from events, and check the events as they go.
CHAT_ACCUMULATORS = in_both_openai_sdks("chat_accumulator")
MESSAGES_ACCUMULATORS = ["anthropic.messages_accumulator"]
ACCUMULATORS = [
    *CHAT_ACCUMULATORS,
    *MESSAGES_ACCUMULATORS,
    *in_both_openai_sdks("responses_accumulator"),
]


def make(call: str, params: CallParams) -> CallResult:
    """Makes the call. An error of the SDK's own becomes `SdkError`."""
    sdk, name = call.split(".")
    if sdk == "openai-node":
        return in_node(name, params)
    module = {"openai-python": openai_calls, "anthropic": anthropic_calls}[sdk]
    try:
        with module.connect(params) as client:
            result: CallResult = getattr(module, name)(client, params)
            return result
    except (openai.OpenAIError, anthropic.AnthropicError) as error:
        status = getattr(error, "status_code", None)
        raise SdkError(type(error).__name__, status, str(error)) from error


def in_node(name: str, params: CallParams) -> CallResult:
    output = node.run("openai_calls.js", name, given=asdict(params))
    if "error" in output:
        raise SdkError(**output["error"])
    tokens = output.pop("tokens", None)
    return CallResult(**output, tokens=tokens and Tokens(*tokens))
