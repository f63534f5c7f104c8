"""One shape for a call through any SDK, so that a test can run over all of them."""

from dataclasses import dataclass, field
from typing import NamedTuple


@dataclass(frozen=True)
class CallParams:
    url: str
    key: str
    model: str
    prompt: str = "What is the capital of France?"
    max_tokens: int = 16
    retries: int = 0


class Tokens(NamedTuple):
    """As the gateway counts them: `prompt` includes `cached`."""

    prompt: int
    completion: int
    cached: int


@dataclass(frozen=True)
class CallResult:
    text: str = ""
    tokens: Tokens | None = None
    models: list[str] = field(default_factory=list)
    vector: list[float] = field(default_factory=list)


class SdkError(Exception):
    """An error of the SDK's own, by the name of its class."""

    def __init__(self, kind: str, status: int | None, message: str) -> None:
        super().__init__(f"{kind} ({status}): {message}")
        self.kind = kind
        self.status = status
