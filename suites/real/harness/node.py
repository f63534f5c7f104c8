"""Runs one of this folder's Node scripts, with JSON in and JSON out."""

import json
import subprocess
from pathlib import Path
from typing import Any


def run(script: str, *arguments: str, given: object) -> dict[str, Any]:
    done = subprocess.run(
        ["node", Path(__file__).with_name(script), *arguments],
        input=json.dumps(given),
        stdout=subprocess.PIPE,
        text=True,
        timeout=180,
        check=True,
    )
    return dict(json.loads(done.stdout))
