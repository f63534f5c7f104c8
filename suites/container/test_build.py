"""What the Dockerfile builds."""

import re
import ssl
import subprocess
import tomllib

import image


def test_the_builder_has_the_packages_rust_version() -> None:
    manifest = tomllib.loads((image.FOLDER / "context" / "Cargo.toml").read_text())

    assert image.SETTINGS["builder"].startswith(f"rust:{manifest['package']['rust-version']}-")


def test_a_change_of_source_rebuilds_no_dependency() -> None:
    compiled = [re.findall(r"Compiling (\S+)", output) for output in image.SETTINGS["RUN"]]
    dependencies, sources = filter(None, compiled)

    assert "hyper" in dependencies
    assert sources == ["llm-gateway"]


def test_the_only_program_is_the_gateway() -> None:
    find = "find . -xdev ! -type d -perm /111 ! -name *.so.*"
    executables = subprocess.check_output(find.split(), cwd=image.ROOT, text=True)

    assert executables.split() == ["./usr/local/bin/llm-gateway"]


def test_the_image_has_the_public_ca_roots() -> None:
    context = ssl.create_default_context(cafile=image.inside("/etc/ssl/certs/ca-certificates.crt"))

    assert len(context.get_ca_certs()) > 100


def test_the_data_folder_is_a_volume_that_the_user_owns() -> None:
    data = image.SETTINGS["ENV"]["LLM_GATEWAY_DATA_DIR"]
    status = image.inside(data).stat()

    assert image.SETTINGS["VOLUME"] == [data]
    assert f"{status.st_uid}:{status.st_gid}" == image.SETTINGS["USER"]
