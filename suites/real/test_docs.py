"""The examples of docs/start/clients.md run as written."""

import os
import re
import subprocess

import pytest

from harness.gateway import Gateway
from harness.process import REPOSITORY, SUITE

INTERPRETERS = {
    "sh": ["bash", "-euo", "pipefail"],
    "python": ["python"],
    "js": ["node", "--input-type=module"],
}
PAGE = (REPOSITORY / "docs/start/clients.md").read_text()
EXAMPLES = re.findall(r"^```(\w*)\n(.*?)^```$", PAGE, re.MULTILINE | re.DOTALL)


def test_the_page_has_examples_in_each_language() -> None:
    assert {language for language, _ in EXAMPLES} == set(INTERPRETERS)


@pytest.mark.parametrize(("language", "code"), EXAMPLES, ids=[each[0] for each in EXAMPLES])
def test_an_example_prints_its_prompts_back(
    echo_gateway: Gateway, key: str, language: str, code: str
) -> None:
    done = subprocess.run(
        INTERPRETERS[language],
        input=code,
        cwd=SUITE,
        env={**os.environ, "LLM_GATEWAY_URL": echo_gateway.url, "LLM_GATEWAY_KEY": key},
        stdout=subprocess.PIPE,
        text=True,
        timeout=60,
        check=True,
    )

    prompts = re.findall(r'"(Hello[^"]*)"', code)
    assert prompts
    for prompt in prompts:
        assert prompt in done.stdout
