"""A new PostgreSQL cluster in a temporary folder, reached through a socket there."""

import os
import pwd
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .process import running

USER = "suite"


@dataclass(frozen=True)
class Postgres:
    programs: Path
    folder: Path

    def psql(self, *arguments: str | Path) -> subprocess.CompletedProcess[str]:
        """Runs them as one transaction, which the first error ends."""
        connection = f"host='{self.folder}' user={USER} dbname=postgres"
        options = ["--no-psqlrc", "--tuples-only", "--no-align", "--single-transaction"]
        return subprocess.run(
            [self.programs / "psql", *options, "--set=ON_ERROR_STOP=1", *arguments, connection],
            env={},
            capture_output=True,
            text=True,
            timeout=60,
            check=False,
        )


@contextmanager
def serve() -> Iterator[Postgres]:
    programs = Path(os.environ["LLM_GATEWAY_POSTGRES"])
    # Not pytest's folder, which no other user may enter, and whose path is long for a socket.
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        options: dict[str, Any] = {"cwd": folder, "env": {}}
        # PostgreSQL refuses to run as root.
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            os.chown(folder, nobody.pw_uid, nobody.pw_gid)
            options.update(user=nobody.pw_uid, group=nobody.pw_gid, extra_groups=[])
        settings = [f"--username={USER}", "--auth=trust", "--encoding=UTF8", "--no-sync"]
        subprocess.run([programs / "initdb", *settings, "data"], timeout=60, check=True, **options)

        postgres = Postgres(programs, folder)
        server = [str(programs / "postgres"), "-D", "data", "-k", scratch, "--listen_addresses="]
        with running([*server, "--fsync=off"], folder / "postgres.log", **options) as process:
            try:
                process.wait_for(
                    "PostgreSQL was ready",
                    lambda: postgres.psql("--command=SELECT 1").returncode == 0,
                    30,
                )
                yield postgres
            finally:
                # Its workers leave the process group, and SIGKILL would leak its shared memory.
                process.child.send_signal(signal.SIGINT)
                process.child.wait(30)
