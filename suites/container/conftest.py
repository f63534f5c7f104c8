"""The mounts and files that a container engine adds, and a test certificate."""

import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

import pytest

import image


@pytest.fixture(scope="session", autouse=True)
def _container() -> Iterator[None]:
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    image.inside("/etc/hosts").write_text("127.0.0.1 localhost provider.test\n")
    image.inside("/proc").mkdir()
    (volume,) = image.SETTINGS["VOLUME"]
    data = image.FOLDER / "volume"
    subprocess.run(["cp", "-a", image.inside(volume), data], check=True)
    with image.mounted(image.ROOT, "/"), image.mounted(data, volume, "rw"):
        subprocess.run(["mount", "--rbind", "/proc", image.inside("/proc")], check=True)
        assert os.statvfs(image.ROOT).f_flag & os.ST_RDONLY
        yield


@pytest.fixture
def certificate(tmp_path: Path) -> tuple[Path, Path]:
    """A self-signed certificate for provider.test, and its key."""
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = (
        "openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=provider.test"
        " -addext subjectAltName=DNS:provider.test -addext basicConstraints=CA:FALSE"
    )
    subprocess.run([*request.split(), "-out", cert, "-keyout", key], check=True)
    return cert, key
