"""Fixtures for every test file: one llama.cpp for the run, and gateways that last one test."""

import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack

import pytest

from harness import gateway, llama


def pytest_configure() -> None:
    # SIGTERM unwinds as Ctrl-C does, so that no server outlives the run.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # The clients talk to loopback alone, whatever a developer's shell has set for them.
    for name in list(os.environ):
        if name.startswith(("OPENAI_", "ANTHROPIC_", "OTEL_")) or name.lower().endswith("_proxy"):
            del os.environ[name]
    os.environ.update(ANTHROPIC_OPEN_TELEMETRY="false", OTEL_SDK_DISABLED="true", DO_NOT_TRACK="1")


@pytest.fixture(scope="session")
def llama_cpp(tmp_path_factory: pytest.TempPathFactory) -> Iterator[llama.Llama]:
    with llama.serve(tmp_path_factory.mktemp("llama")) as server:
        yield server


@pytest.fixture
def start_gateway(tmp_path_factory: pytest.TempPathFactory) -> Iterator[gateway.StartGateway]:
    """Starts a gateway from a config, on a free loopback port."""
    with ExitStack() as stack:
        yield lambda config: stack.enter_context(
            gateway.serve(config, tmp_path_factory.mktemp("gateway"))
        )


@pytest.fixture
def key() -> str:
    return gateway.new_key()


@pytest.fixture
def echo_gateway(start_gateway: gateway.StartGateway, key: str) -> gateway.Gateway:
    """The `echo` provider alone, open to `key` under the name alice."""
    keys = [{"name": "alice", "key": key}]
    return start_gateway({"providers": {"echo": {}}, "api_keys": {"keys": keys}})


@pytest.fixture
def llama_gateway(
    start_gateway: gateway.StartGateway, llama_cpp: llama.Llama, key: str
) -> gateway.Gateway:
    """llama.cpp and `echo`. `key`, under the name alice, may use only the real model."""
    providers = {"local": llama_cpp.provider(), "echo": {}}
    keys = [{"name": "alice", "key": key, "allowed_models": [llama.MODEL]}]
    return start_gateway({"providers": providers, "api_keys": {"keys": keys}})
