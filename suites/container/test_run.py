"""The image's command, run read-only with nothing but the image's files."""

import json
import re
import ssl
import threading
import urllib.error
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

import image

ECHO: dict[str, object] = {"providers": {"echo": {}}}


def chat(model: str, prompt: str) -> str:
    body = {"model": model, "messages": [{"role": "user", "content": prompt}]}
    # Not 127.0.0.1, which a gateway that listened on loopback alone would also serve.
    request = urllib.request.Request(
        f"http://127.0.0.2:{image.SETTINGS['EXPOSE']}/v1/chat/completions",
        json.dumps(body).encode(),
        {"content-type": "application/json"},
    )
    with urllib.request.urlopen(request, timeout=10) as response:
        return str(json.load(response)["choices"][0]["message"]["content"])


class Provider(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["content-length"]))
        body = json.dumps({"choices": [{"message": {"content": "over TLS"}}]}).encode()
        self.send_response(200)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


def test_it_serves_on_every_interface_whatever_the_config_says(tmp_path: Path) -> None:
    with image.serving({**ECHO, "listen": "127.0.0.1:9999"}, tmp_path):
        assert chat("echo", "Hello") == "Hello"


def test_it_is_not_root(tmp_path: Path) -> None:
    with image.serving(ECHO, tmp_path) as process:
        status = Path(f"/proc/{process.pid}/status").read_text()

    assert re.search(r"^Name:\s+llm-gateway$", status, re.MULTILINE)
    assert re.search(r"^Uid:(\s+65532){4}$", status, re.MULTILINE)


def test_sigterm_ends_it_cleanly_and_the_health_check_then_fails(tmp_path: Path) -> None:
    with image.serving(ECHO, tmp_path) as process:
        process.terminate()

        assert process.wait(timeout=10) == 0
        assert image.health() == 1


def test_a_missing_config_is_an_error_and_makes_no_secret() -> None:
    done = image.run(image.SERVE)

    assert done.returncode == 1
    assert image.SETTINGS["ENV"]["LLM_GATEWAY_CONFIG"] in done.stderr
    assert "sk-gw-" not in done.stdout + done.stderr


def test_under_tls_the_health_check_uses_the_metrics_listener(
    tmp_path: Path, certificate: tuple[Path, Path]
) -> None:
    cert, key = certificate
    tls = {"cert_file": cert.name, "key_file": key.name}
    config = {**ECHO, "tls": tls, "metrics": {"listen": ":9090"}}

    with image.serving(config, tmp_path, LLM_GATEWAY_URL="http://127.0.0.1:9090"):
        assert image.health() == 1
        assert image.health(LLM_GATEWAY_URL="http://127.0.0.1:9090") == 0


def test_it_resolves_a_providers_name_and_trusts_only_the_images_roots(
    tmp_path: Path, certificate: tuple[Path, Path]
) -> None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*certificate)
    with ThreadingHTTPServer(("127.0.0.1", 0), Provider) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        base_url = f"https://provider.test:{server.server_port}"
        config: dict[str, object] = {"providers": {"local": {"base_url": base_url}}}

        with image.serving(config, tmp_path), pytest.raises(urllib.error.HTTPError, match="502"):
            chat("any", "Hello")

        roots = image.mounted(certificate[0], "/etc/ssl/certs/ca-certificates.crt")
        with roots, image.serving(config, tmp_path):
            assert chat("any", "Hello") == "over TLS"
        server.shutdown()
