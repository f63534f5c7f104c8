"""Runs the Dockerfile with this machine's tools in place of the builder image's.

Usage: build_image.py FOLDER. It leaves the image's files in FOLDER/root, and its settings and the
output of each RUN in FOLDER/image.json. An instruction that it can't reproduce is an error.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

from dockerfile_parse import DockerfileParser

REPOSITORY = Path(__file__).resolve().parents[2]


def copy(source: Path, target: Path) -> None:
    """Copies as COPY does: a folder's contents, with modes and modification times."""
    if source.is_dir():
        shutil.copytree(source, target, symlinks=True, dirs_exist_ok=True)
    else:
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(source, target)


def copy_context(context: Path) -> None:
    lines = (REPOSITORY / ".dockerignore").read_text().splitlines()
    first, *exceptions = [line for line in lines if line and not line.startswith("#")]
    if first != "*" or not all(line.startswith("!") for line in exceptions):
        raise ValueError(".dockerignore must be `*` followed by `!PATH` lines")
    for line in exceptions:
        copy(REPOSITORY / line[1:], context / line[1:])


class Build:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.root = self.workdir = folder / "root"
        self.shell = ["/bin/sh", "-c"]
        self.settings: dict[str, Any] = {"ENV": {}, "RUN": []}

    def apply(self, instruction: str, value: str) -> None:
        match instruction, shlex.split(value):
            case "FROM", ["scratch"]:
                self.root = self.workdir = self.folder / "root"
            case "FROM", [base, "AS", stage]:
                self.settings["builder"] = base
                self.root = self.workdir = self.folder / stage
            case "WORKDIR", [path]:
                self.workdir = self.resolve(path)
                self.workdir.mkdir(parents=True)
            case "SHELL", _:
                self.shell = json.loads(value)
            case "RUN", _:
                self.run(value)
            case "COPY", words:
                self.copy_in(words)
            case "ENV", words:
                self.settings["ENV"] |= dict(word.split("=", 1) for word in words)
            case "USER" | "EXPOSE", [word]:
                self.settings[instruction] = word
            case "VOLUME" | "ENTRYPOINT" | "CMD" | "HEALTHCHECK", _:
                # The JSON form only: the other needs a shell, which the image lacks.
                self.settings[instruction] = json.loads(value[value.index("[") :])
            case _:
                raise ValueError(f"can't reproduce {instruction} {value}")

    def resolve(self, path: str) -> Path:
        return self.root / path[1:] if path.startswith("/") else self.workdir / path

    def run(self, command: str) -> None:
        env = {name: value for name, value in os.environ.items() if name != "CARGO_TARGET_DIR"}
        done = subprocess.run(
            [*self.shell, command],
            cwd=self.workdir,
            env=env | {"CARGO_TERM_COLOR": "never"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            check=False,
        )
        if done.returncode:
            sys.exit(done.stdout)
        self.settings["RUN"].append(done.stdout)

    def copy_in(self, words: list[str]) -> None:
        flags = dict(word[2:].split("=") for word in words if word.startswith("--"))
        *sources, destination = [word for word in words if not word.startswith("--")]
        origin = self.folder / flags.pop("from", "context")
        owner = flags.pop("chown", None)
        if flags:
            raise ValueError(f"can't reproduce COPY with {flags}")
        for name in sources:
            source, target = origin / name.lstrip("/"), self.resolve(destination)
            if source.is_file() and destination.endswith("/"):
                target /= source.name
            copy(source, target)
            if owner:
                subprocess.run(["chown", "-R", owner, target], check=True)


def main(folder: Path) -> None:
    os.umask(0o022)
    copy_context(folder / "context")
    build = Build(folder)
    for step in DockerfileParser(str(REPOSITORY)).structure:
        if step["instruction"] != "COMMENT":
            print(step["content"], end="", flush=True)
            build.apply(step["instruction"], step["value"])
    (folder / "image.json").write_text(json.dumps(build.settings))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
