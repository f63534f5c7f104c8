"""A provider that starts a stream in the requested dialect, and never finishes it."""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

MODEL = "cut-short"


def chat_chunk(**delta: str) -> str:
    choice = {"index": 0, "delta": delta, "finish_reason": None}
    chunk = {"id": "c", "object": "chat.completion.chunk", "created": 1, "model": MODEL}
    return f"data: {json.dumps({**chunk, 'choices': [choice]})}\n\n"


def event(kind: str, **fields: object) -> str:
    return f"event: {kind}\ndata: {json.dumps({'type': kind, **fields})}\n\n"


ITEM = {"id": "m", "type": "message", "role": "assistant", "content": []}
USAGE = {"input_tokens": 5, "output_tokens": 1}
RESPONSE = {"id": "r", "object": "response", "model": MODEL, "status": "in_progress", "output": []}
POSITION = {"item_id": "m", "output_index": 0, "content_index": 0}
PART = {"type": "output_text", "text": "", "annotations": []}

FIRST_EVENTS = {
    "/v1/chat/completions": [chat_chunk(role="assistant"), chat_chunk(content="The capital")],
    "/v1/messages": [
        event("message_start", message={**ITEM, "model": MODEL, "usage": USAGE}),
        event("content_block_start", index=0, content_block={"type": "text", "text": ""}),
        event("content_block_delta", index=0, delta={"type": "text_delta", "text": "The capital"}),
    ],
    "/v1/responses": [
        event("response.created", sequence_number=0, response=RESPONSE),
        event("response.output_item.added", sequence_number=1, output_index=0, item=ITEM),
        event("response.content_part.added", sequence_number=2, **POSITION, part=PART),
        event("response.output_text.delta", sequence_number=3, **POSITION, delta="The capital"),
    ],
}


def http_chunk(text: str) -> bytes:
    return b"%x\r\n%s\r\n" % (len(text.encode()), text.encode())


ENDINGS = {
    # Valid HTTP, so only the missing last event shows that something is wrong.
    "closed-cleanly": http_chunk(""),
    "dropped-between-events": b"",
    "dropped-inside-an-event": http_chunk('data: {"id": "c", "ty'),
}


@dataclass(frozen=True)
class TruncatingProvider:
    url: str
    streams_started: list[str] = field(default_factory=list)


@contextmanager
def serve(ending: bytes) -> Iterator[TruncatingProvider]:
    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_POST(self) -> None:
            self.rfile.read(int(self.headers["content-length"]))
            provider.streams_started.append(self.path)
            self.send_response(200)
            self.send_header("content-type", "text/event-stream")
            self.send_header("transfer-encoding", "chunked")
            self.send_header("connection", "close")
            self.end_headers()
            self.wfile.write(b"".join(map(http_chunk, FIRST_EVENTS[self.path])) + ending)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        provider = TruncatingProvider(f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield provider
        finally:
            server.shutdown()
