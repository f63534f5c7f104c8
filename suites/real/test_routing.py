"""Routing with real models: all-MiniLM-L6-v2 built in, and llama.cpp as embedder and classifier."""

import json
import os
import re
import shutil
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import openai
import pytest

from harness import gateway, llama
from harness.process import REPOSITORY

DATA = Path(os.environ["LLM_GATEWAY_SHARED"], "routing-data")
HF_HOME = os.environ["HF_HOME"]
NO_HUB = "not a URL"
FILES = ["onnx/model.onnx", "tokenizer.json"]
ROUTES = [
    {"name": "general", "model": "echo", "description": "anything else"},
    {
        "name": "coding",
        "model": "echo",
        "description": "programming",
        "examples": ["fix the segfault in this C function"],
    },
    {
        "name": "cooking",
        "model": "echo",
        "description": "recipes",
        "examples": ["how long do I bake sourdough bread"],
    },
]
PARAPHRASE = "my program crashes with a segmentation fault"


def config(routes=ROUTES, providers=None, **layers):
    return {"providers": {"echo": {}, **(providers or {})}, "routing": {"routes": routes, **layers}}


def public_routes():
    examples = json.loads((DATA / "routes.json").read_text())
    return [{"name": name, "model": "echo", "examples": texts} for name, texts in examples.items()]


def route_of(running, content):
    client = openai.OpenAI(base_url=f"{running.url}/v1", api_key="none", max_retries=0)
    with client:
        response = client.chat.completions.with_raw_response.create(
            model="auto", messages=[{"role": "user", "content": content}]
        )
    return response.headers["x-gateway-route"], response.headers["x-gateway-routing-method"]


def evaluate(folder, settings, prompts, env):
    path = gateway.write_config(settings, folder)
    return gateway.command("routes", "eval", prompts, "--config", path, "--json", env=env)


@pytest.fixture
def one_prompt(tmp_path):
    path = tmp_path / "prompts.csv"
    path.write_text(f"text,route\n{PARAPHRASE},coding\n")
    return path


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """The folder into which the gateway has downloaded its model, from Hugging Face itself."""
    folder = tmp_path_factory.mktemp("download")
    (folder / "prompts.csv").write_text("text,route\nhello,general\n")
    trust = {name: os.environ[name] for name in os.environ if name.startswith(("SSL_", "HF_"))}
    assert evaluate(folder, config(semantic={}), folder / "prompts.csv", trust).returncode == 0
    return Path(HF_HOME, "llm-gateway", "Xenova--all-MiniLM-L6-v2")


@pytest.fixture
def offline(model):
    return {"HF_HOME": HF_HOME, "HF_ENDPOINT": NO_HUB}


def test_the_default_settings_route_85_percent_of_public_prompts(tmp_path, offline):
    done = evaluate(tmp_path, config(public_routes(), semantic={}), DATA / "prompts.jsonl", offline)

    report = json.loads(done.stdout)
    assert report["prompts"] == 600
    assert report["accuracy"] >= 0.85
    assert report["best"][0]["comparison"] == "max"


def test_real_requests_are_routed_from_the_first_on_and_any_prompt_gets_a_route(
    start_gateway, offline
):
    running = start_gateway(config(semantic={"timeout_ms": 10000}), offline)

    assert route_of(running, PARAPHRASE) == ("coding", "semantic")
    assert route_of(running, "what oven temperature for a loaf") == ("cooking", "semantic")
    image = [{"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA"}}]
    for odd in ["", "\0\u200b", "请把这句话翻译成英文", "🙂" * 3000, "x" * 5000, image]:
        assert route_of(running, odd) == ("general", "default")
    assert route_of(running, "bake bread. " * 500_000) == ("cooking", "semantic")
    assert running.total("routing_failures_total") == 0


def test_a_folder_and_the_hubs_own_cache_need_no_download(tmp_path, model, one_prompt):
    repository = tmp_path / "hub" / "models--Xenova--all-MiniLM-L6-v2"
    (repository / "refs").mkdir(parents=True)
    (repository / "refs" / "main").write_text("abc")
    (repository / "snapshots").mkdir()
    (repository / "snapshots" / "abc").symlink_to(model)
    (tmp_path / "minilm").symlink_to(model)

    for layer, home in [({"model": "minilm"}, "/nonexistent"), ({}, str(tmp_path))]:
        env = {"HF_HOME": home, "HF_ENDPOINT": NO_HUB}
        done = evaluate(tmp_path, config(semantic=layer), one_prompt, env)
        assert json.loads(done.stdout)["accuracy"] == 1


@contextmanager
def hub(model: Path, cuts: list[bool]) -> Iterator[tuple[str, list[str]]]:
    """Sends no length, so that only what it sends can show that it was cut off."""
    requested = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requested.append(self.path)
            content = (model / self.path.split("/resolve/main/")[1]).read_bytes()
            self.send_response(200)
            self.end_headers()
            is_cut = self.path.endswith(".onnx") and cuts.pop(0)
            self.wfile.write(content[:-1000] if is_cut else content)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", requested
        server.shutdown()


def test_a_download_that_was_cut_off_is_never_loaded_and_a_whole_one_is_made_once(
    tmp_path, model, one_prompt
):
    with hub(model, [True, False, False]) as (url, requested):
        env = {"HF_HOME": str(tmp_path / "hf"), "HF_ENDPOINT": url}
        codes = [
            evaluate(tmp_path, config(semantic={}), one_prompt, env).returncode for _ in range(3)
        ]
        assert (codes, len(requested)) == ([1, 0, 0], 4)

        # A file that is damaged later is fetched again.
        os.truncate(tmp_path / "hf" / "llm-gateway" / model.name / FILES[0], 1_000_000)
        assert evaluate(tmp_path, config(semantic={}), one_prompt, env).returncode == 0
        assert len(requested) == 6
    shutil.rmtree(tmp_path / "hf")


def test_a_terminal_gets_a_progress_bar(tmp_path, model, one_prompt):
    path = gateway.write_config(config(semantic={}), tmp_path)
    screen, terminal = os.openpty()
    shown = b""
    with hub(model, [False]) as (url, _):
        env = {"HF_HOME": str(tmp_path / "hf"), "HF_ENDPOINT": url, "TERM": "xterm"}
        command = [gateway.BINARY, "routes", "eval", one_prompt, "--config", path]
        with subprocess.Popen(command, env=env, stderr=terminal) as process:
            os.close(terminal)
            # Reading a terminal that has closed is an error.
            with suppress(OSError):
                while more := os.read(screen, 4096):
                    shown += more
    assert process.returncode == 0
    assert re.search(rb"model\.onnx \[.*MiB", shown)
    shutil.rmtree(tmp_path / "hf")


def test_llama_cpp_serves_as_the_embedder(start_gateway, llama_cpp):
    layer = {"provider": "local", "model": llama.MODEL, "timeout_ms": 20000}
    running = start_gateway(config(providers={"local": llama_cpp.provider()}, semantic=layer))

    assert route_of(running, "fix the segfault in this function") == ("coding", "semantic")
    assert route_of(running, "how long do I bake bread") == ("cooking", "semantic")
    assert running.tokens(2, provider="local").prompt > 0


def test_llama_cpp_serves_as_the_classifier(start_gateway, llama_cpp):
    # A model this small guesses, so any route and any confidence will do.
    layer = {"provider": "local", "model": llama.MODEL, "confidence_threshold": 0}
    providers = {"local": llama_cpp.provider()}
    running = start_gateway(config(providers=providers, classifier={**layer, "timeout_ms": 60000}))

    assert route_of(running, PARAPHRASE)[1] == "classifier"
    assert running.tokens(1, provider="local").completion > 0


def test_the_examples_of_the_manual_run_as_written(tmp_path, offline):
    pages = [(REPOSITORY / f"docs/guides/{name}.md").read_text() for name in ["routing", "explain"]]
    first_config = re.search(r"^```yaml\n(.*?)^```$", pages[0], re.MULTILINE | re.DOTALL)
    (tmp_path / "config.yaml").write_text(first_config[1])
    blocks = re.findall(r"^```sh\n(.*?)^```$", "".join(pages), re.MULTILINE | re.DOTALL)
    path = f"{gateway.BINARY.parent}{os.pathsep}{os.environ['PATH']}"

    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", "".join(blocks)],
        cwd=tmp_path,
        env={**offline, "PATH": path, "ALICE_KEY": gateway.new_key()},
        stdout=subprocess.PIPE,
        text=True,
        timeout=60,
        check=True,
    )

    assert "Accuracy: 100.0%" in done.stdout
    shown = re.search(r"^```text\n(Outcome.*?)^```$", pages[1], re.MULTILINE | re.DOTALL)
    assert shown[1] in done.stdout
