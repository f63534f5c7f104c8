"""Runs the image's files as an engine would: as its user, with its environment and no other."""

import json
import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

FOLDER = Path(os.environ["IMAGE_FOLDER"])
ROOT = FOLDER / "root"
SETTINGS = json.loads((FOLDER / "image.json").read_text())
SERVE = SETTINGS["ENTRYPOINT"] + SETTINGS["CMD"]


def inside(path: str) -> Path:
    return ROOT / path.lstrip("/")


@contextmanager
def mounted(source: Path, path: str, mode: str = "ro") -> Iterator[None]:
    subprocess.run(["mount", "--bind", "-o", mode, source, inside(path)], check=True)
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", inside(path)], check=True)


def command(arguments: list[str], **env: str) -> list[str]:
    variables = [f"{name}={value}" for name, value in (SETTINGS["ENV"] | env).items()]
    chroot = ["/usr/sbin/chroot", f"--userspec={SETTINGS['USER']}", "--groups=", str(ROOT)]
    return ["env", "-i", *variables, *chroot, *arguments]


def run(arguments: list[str], **env: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command(arguments, **env), capture_output=True, text=True, timeout=30, check=False
    )


def health(**env: str) -> int:
    return run(SETTINGS["HEALTHCHECK"], **env).returncode


@contextmanager
def serving(
    config: dict[str, object], folder: Path, **env: str
) -> Iterator[subprocess.Popen[bytes]]:
    """Yields the default command, once healthy, with `folder` mounted as the config folder."""
    path = Path(SETTINGS["ENV"]["LLM_GATEWAY_CONFIG"])
    # JSON is YAML.
    (folder / path.name).write_text(json.dumps(config))
    subprocess.run(["chmod", "-R", "a+rX", folder], check=True)
    with mounted(folder, str(path.parent)), subprocess.Popen(command(SERVE, **env)) as process:
        try:
            deadline = time.monotonic() + 20
            while health(**env) != 0:
                assert process.poll() is None, "the gateway exited"
                assert time.monotonic() < deadline, "the health check never passed"
                time.sleep(0.1)
            yield process
        finally:
            process.kill()
