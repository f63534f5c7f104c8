"""Routes labelled prompts with ONNX Runtime on one thread, as a reference for `routes eval`.

Usage: onnx_runtime.py MODEL_FOLDER ROUTES_JSON PROMPTS_JSONL
"""

import json
import os
import sys
import time
from pathlib import Path

os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import numpy as np
import onnxruntime  # type: ignore[import-untyped]
from numpy.typing import NDArray
from tokenizers import Tokenizer

MAX_TOKENS = 256


class Model:
    def __init__(self, folder: Path) -> None:
        settings = json.loads((folder / "tokenizer.json").read_text())
        settings["padding"] = None
        settings["truncation"]["max_length"] = MAX_TOKENS
        self.tokenizer = Tokenizer.from_str(json.dumps(settings))
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(folder / "onnx" / "model.onnx", options)

    def embed(self, text: str) -> NDArray[np.float32]:
        ids = np.array([self.tokenizer.encode(text).ids], dtype=np.int64)
        inputs = {
            "input_ids": ids,
            "attention_mask": np.ones_like(ids),
            "token_type_ids": np.zeros_like(ids),
        }
        mean = self.session.run(None, inputs)[0][0].mean(axis=0)
        return np.asarray(mean / np.linalg.norm(mean))


def main() -> None:
    onnxruntime.disable_telemetry_events()
    folder, routes_file, prompts_file = map(Path, sys.argv[1:])
    model, routes = Model(folder), json.loads(routes_file.read_text())
    names = [name for name, examples in routes.items() for _ in examples]
    vectors = np.stack([model.embed(text) for examples in routes.values() for text in examples])
    prompts = [json.loads(line) for line in prompts_file.read_text().splitlines()]

    start = time.perf_counter()
    chosen = [names[(vectors @ model.embed(prompt["text"])).argmax()] for prompt in prompts]
    seconds = time.perf_counter() - start

    correct = sum(name == prompt["route"] for name, prompt in zip(chosen, prompts, strict=True))
    totals = {"accuracy": correct, "millisecondsPerPrompt": seconds * 1000}
    print(json.dumps({name: total / len(prompts) for name, total in totals.items()}))


if __name__ == "__main__":
    main()
