"""The files in deploy/, as far as they can be checked without Docker or Kubernetes."""

import json
import os
import re
import shutil
import subprocess

import pytest
import yaml

from harness import admin, gateway, web
from harness.process import REPOSITORY

DEPLOY = REPOSITORY / "deploy"
CONFIG = yaml.safe_load((DEPLOY / "gateway" / "config.yaml").read_text())
MANIFESTS = {it["kind"]: it for it in yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())}
PAGE = (REPOSITORY / "docs/operations/deployment.md").read_text()
COMMANDS = re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)


def test_compose_reads_its_file_with_the_manuals_secrets_and_not_without(tmp_path):
    folder = shutil.copytree(DEPLOY, tmp_path / "deploy", ignore=shutil.ignore_patterns(".env"))
    command = ["docker-compose", "config", "--format", "json"]
    assert subprocess.run(command, cwd=folder, capture_output=True, check=False).returncode != 0
    script = "docker() { :; }\n" + COMMANDS[0]
    subprocess.run(["bash", "-e"], input=script, text=True, cwd=tmp_path, check=True)

    services = json.loads(subprocess.check_output(command, cwd=folder))["services"]
    mounts = [it for each in services.values() for it in each.get("volumes", [])]
    sources = [it["source"] for it in mounts if it["type"] == "bind"]
    assert len(sources) >= 5
    assert [source for source in sources if not os.path.exists(source)] == []
    checked = gateway.command(
        "check", folder / "gateway" / "config.yaml", env=services["gateway-2"]["environment"]
    )
    assert (checked.returncode, "warn" in checked.stderr.lower()) == (0, False)
    subprocess.run(["promtool", "check", "config", folder / "prometheus.yaml"], check=True)


@pytest.mark.parametrize("version", ["1.32", "1.37"])
def test_the_manifests_fit_the_schemas_of_kubernetes(version):
    command = ["kubernetes-validate", "--strict", "-k", version, DEPLOY / "kubernetes.yaml"]
    assert subprocess.check_output(command, text=True).count("INFO") == len(MANIFESTS)


def test_a_pod_has_time_to_drain_and_every_secret_that_its_config_needs():
    config = MANIFESTS["ConfigMap"]["data"]["config.yaml"]
    assert yaml.safe_load(config) == CONFIG
    variables = set(re.findall(r"\$\{(\w+)", config))
    assert variables
    assert variables == set(re.findall(r"literal=(\w+)", COMMANDS[1]))
    pod = MANIFESTS["Deployment"]["spec"]["template"]["spec"]
    pre_stop = pod["containers"][0]["lifecycle"]["preStop"]["sleep"]["seconds"]
    assert pod["terminationGracePeriodSeconds"] >= pre_stop + CONFIG["server"]["drain_seconds"] + 20


def test_two_nodes_serve_with_that_config(postgres, redis, start_gateway):
    token = admin.new_token()
    env = {
        "DATABASE_URL": postgres.new_database(),
        "REDIS_URL": redis.url,
        "MASTER_KEY": "ab" * 32,
        "ADMIN_TOKEN": token,
    }
    config = CONFIG | {"metrics": {"listen": "127.0.0.1:0"}}
    key = admin.Admin(start_gateway(config, env).url, token).mint(remaining=1)["key"]
    url, body = (
        f"{start_gateway(config, env).url}/v1/chat/completions",
        {"model": "echo", "messages": []},
    )
    assert [web.fetch("POST", url, key, body).status for _ in range(2)] == [200, 429]
