"""llama.cpp with a small real model. Running this module installs both."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .process import free_port, responds_ok, running

MODEL = "smol"
API_KEY = "upstream-key"
# The first start downloads the server and the model.
START_SECONDS = 1200


@dataclass(frozen=True)
class Llama:
    url: str

    def provider(self) -> dict[str, object]:
        """The server's entry under `providers` in the gateway's config."""
        return {
            "base_url": self.url,
            "api_key": API_KEY,
            "dialects": ["chat", "messages", "responses"],
        }


@contextmanager
def serve(folder: Path) -> Iterator[Llama]:
    script = Path(os.environ["LLM_GATEWAY_SHARED"], "tools", "real-upstream")
    if not script.is_file():
        raise FileNotFoundError(f"{script} is missing: set LLM_GATEWAY_SHARED")
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    with running([script, str(port)], folder / "llama.log") as process:
        process.wait_for("llama.cpp was ready", lambda: responds_ok(f"{url}/health"), START_SECONDS)
        yield Llama(url)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, serve(Path(scratch)):
        print("llama.cpp and its model are installed")
