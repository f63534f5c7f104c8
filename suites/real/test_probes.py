"""Key probes give the right verdict on a real server whose model list is public."""

import re
from pathlib import Path

import pytest

from harness import calls, gateway, web
from harness.admin import KEYS, StartAdmin, outcome
from harness.llama import API_KEY, MODEL, Llama
from harness.sdk import CallParams, SdkError

WRONG_KEY = "upstream-yek"


def keyless(llama_cpp: Llama) -> dict[str, object]:
    return {"providers": {"local": {"base_url": llama_cpp.url, "probe": "auto"}}}


def list_status(llama_cpp: Llama, key: str) -> int:
    return web.fetch("GET", f"{llama_cpp.url}/v1/models", key).status


def malformed_chat_status(llama_cpp: Llama, key: str) -> int:
    url = f"{llama_cpp.url}/v1/chat/completions"
    return web.fetch("POST", url, key, {"__gateway_probe__": True}).status


def test_a_wrong_key_is_invalid_although_it_may_list_the_models(
    start_admin: StartAdmin, llama_cpp: Llama
) -> None:
    assert list_status(llama_cpp, WRONG_KEY) == 200
    admin = start_admin(keyless(llama_cpp))

    result = admin.call("POST", f"{KEYS}/validate", {"provider": "local", "apiKey": WRONG_KEY})

    assert outcome(result["data"]) == ("invalid", "rejected")


def test_the_right_key_is_verified(start_admin: StartAdmin, llama_cpp: Llama) -> None:
    assert malformed_chat_status(llama_cpp, API_KEY) == 400
    admin = start_admin(keyless(llama_cpp))

    result = admin.call("POST", f"{KEYS}/validate", {"provider": "local", "apiKey": API_KEY})

    assert outcome(result["data"]) == ("verified", "accepted")


@pytest.mark.parametrize(
    ("api_key", "status", "exit_code"), [(API_KEY, "verified", 0), (WRONG_KEY, "invalid", 1)]
)
def test_check_probes_the_key_in_the_config(
    llama_cpp: Llama, tmp_path: Path, api_key: str, status: str, exit_code: int
) -> None:
    local = {**llama_cpp.provider(), "api_key": api_key, "probe": "auto"}
    config = gateway.write_config({"providers": {"local": local}}, tmp_path)

    done = gateway.command("check", "--probe", config)

    assert f"local: {status} " in done.stdout
    assert done.returncode == exit_code


@pytest.mark.parametrize(
    ("api_key", "advice", "exit_code"), [(API_KEY, ["chat_malformed"], 0), (WRONG_KEY, [], 1)]
)
def test_the_audit_reports_what_direct_requests_see(
    llama_cpp: Llama, api_key: str, advice: list[str], exit_code: int
) -> None:
    done = gateway.command("providers", "audit", "--base-url", llama_cpp.url, stdin=api_key)

    seen = re.findall(r"^((?:GET|POST) .*): (\d+)", done.stdout, re.MULTILINE)
    assert [(request, int(status)) for request, status in seen] == [
        ("GET /models with a wrong key", list_status(llama_cpp, WRONG_KEY)),
        ("POST /chat/completions with a wrong key", malformed_chat_status(llama_cpp, WRONG_KEY)),
        ("POST /chat/completions with the given key", malformed_chat_status(llama_cpp, api_key)),
    ]
    assert re.findall(r"probe: (\w+)", done.stdout) == advice
    assert done.returncode == exit_code


def test_a_stored_key_serves_a_real_chat(
    start_admin: StartAdmin, llama_cpp: Llama, key: str
) -> None:
    keys = [{"name": "alice", "key": key}]
    admin = start_admin({**keyless(llama_cpp), "api_keys": {"keys": keys}})
    params = CallParams(admin.url, key, MODEL)
    with pytest.raises(SdkError) as raised:
        calls.make("openai-python.chat", params)
    assert raised.value.status in (502, 503)

    admin.create(KEYS, name="llama", provider="local", apiKey=API_KEY, validate=True)

    assert "Paris" in calls.make("openai-python.chat", params).text
