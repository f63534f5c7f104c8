"""With a price on llama.cpp's model, spend is exact, and a budget stops the real SDKs."""

from decimal import Decimal

import pytest

from harness import calls, openai_calls
from harness.admin import REQUESTS, USAGE, VIRTUAL_KEYS, Admin, StartAdmin
from harness.gateway import Metrics
from harness.llama import MODEL, Llama
from harness.sdk import CallParams, SdkError, Tokens

# Nano-dollars a token. They are primes, so that a token in the wrong class changes the sum.
INPUT, CACHE_READ, OUTPUT = 1237, 311, 1_000_003
# The default of OpenAI's SDKs.
RETRIES = 2


@pytest.fixture
def admin(start_admin: StartAdmin, llama_cpp: Llama) -> Admin:
    rates = {"input": INPUT / 1000, "cache_read": CACHE_READ / 1000, "output": OUTPUT / 1000}
    return start_admin(
        {
            "providers": {"local": llama_cpp.provider()},
            "api_keys": {"enabled": True},
            "prices": [{"model": MODEL, **rates}],
        }
    )


def cost(tokens: Tokens | None) -> int:
    assert tokens is not None
    uncached = tokens.prompt - tokens.cached
    return uncached * INPUT + tokens.cached * CACHE_READ + tokens.completion * OUTPUT


def nanos(dollars: float) -> Decimal:
    """Not rounded, so that a part of a nano-dollar would show."""
    return Decimal(repr(dollars)) * 10**9


def spend(admin: Admin, key: str) -> Decimal:
    return nanos(admin.call("GET", f"{VIRTUAL_KEYS}/{key}")["data"]["spend"]["total"])


@pytest.mark.parametrize(
    "call", [c for c in calls.NON_STREAMING + calls.STREAMS if "node" not in c]
)
def test_the_spend_is_the_servers_tokens_times_the_price(admin: Admin, call: str) -> None:
    key, gateway = admin.mint(budgets=[{"usd": 5, "period": "total"}]), Metrics(admin.url)
    params = CallParams(admin.url, key["key"], MODEL, prompt=f"Name a price, {call}.", max_tokens=3)

    first, second = calls.make(call, params).tokens, calls.make(call, params).tokens

    assert gateway.tokens(2).cached > 0, "the cache's own rate must be in the sum"
    total = cost(first) + cost(second)
    assert spend(admin, key["id"]) == total
    [report] = admin.call("GET", USAGE)["data"]
    assert nanos(report["costUsd"]) == total
    assert report["estimatedRequests"] == 0
    log = admin.call("GET", REQUESTS)["data"]
    assert [nanos(row["costUsd"]) for row in log] == [cost(second), cost(first)]
    assert round(nanos(gateway.total("cost_usd_total"))) == total


@pytest.mark.parametrize("call", calls.in_both_openai_sdks("chat", "chat_stream"))
def test_a_small_budget_stops_an_sdk_with_one_rejection(admin: Admin, call: str) -> None:
    # A response of four tokens costs $0.004, and $0.0055 is reserved for it. So two fit.
    key, gateway = admin.mint(budgets=[{"usd": 0.012, "period": "total"}]), Metrics(admin.url)
    params = CallParams(admin.url, key["key"], MODEL, max_tokens=4, retries=RETRIES)
    total = 0
    for served in (1, 2):
        total += cost(calls.make(call, params).tokens)
        gateway.tokens(served)

    with pytest.raises(SdkError, match=r"budget of \$0\.012 in total") as raised:
        calls.make(call, params)

    assert (raised.value.kind, raised.value.status) == ("RateLimitError", 429)
    logged = [(row["status"], row["reason"]) for row in admin.call("GET", REQUESTS)["data"]]
    assert logged == [(429, "insufficient_quota"), (200, None), (200, None)]
    assert spend(admin, key["id"]) == total < nanos(0.012)


@pytest.mark.parametrize("call", calls.in_both_openai_sdks("chat"))
def test_the_same_sdk_does_retry_a_rate_limit(admin: Admin, call: str) -> None:
    key = admin.mint(ratelimit={"limit": 1, "duration": 3000})
    # `keys.verifyKey` fills the window at once, where a request to the model would take a while.
    assert admin.call("POST", "/v1/keys.verifyKey", {"key": key["key"]})["valid"]

    result = calls.make(
        call, CallParams(admin.url, key["key"], MODEL, max_tokens=1, retries=RETRIES)
    )

    assert Metrics(admin.url).tokens(1) == result.tokens
    logged = [(row["status"], row["reason"]) for row in admin.call("GET", REQUESTS)["data"]]
    assert logged == [(200, None), (429, "rate_limit_exceeded")]


def test_the_server_stops_at_the_cap_that_a_budget_adds(admin: Admin) -> None:
    key = admin.mint(budgets=[{"usd": 0.3, "period": "total"}])

    with openai_calls.connect(CallParams(admin.url, key["key"], MODEL)) as client:
        reply = client.chat.completions.with_raw_response.create(
            model=MODEL,
            messages=[{"role": "user", "content": "Count."}],
            # llama.cpp then writes until it meets a cap.
            extra_body={"ignore_eos": True},
        )

    completion = reply.parse()
    assert reply.headers["x-gateway-max-tokens"] == "256"
    assert completion.choices[0].finish_reason == "length"
    assert Metrics(admin.url).tokens(1).completion == 256
    assert spend(admin, key["id"]) == cost(openai_calls.chat_tokens(completion.usage)) < nanos(0.3)
