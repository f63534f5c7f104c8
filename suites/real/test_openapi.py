"""`/api/openapi.json` is OpenAPI 3.1, and describes the answers that the gateway really gives."""

import json
from dataclasses import dataclass, replace
from typing import Any

import pytest
from jsonschema import Draft202012Validator
from openapi_spec_validator import OpenAPIV31SpecValidator

from harness import web
from harness.admin import CREDENTIALS, KEYS, ORGANIZATIONS, Admin, StartAdmin, new_token
from harness.openai_provider import API_KEY, MODEL, OpenAiProvider

KEY = {"name": "main", "provider": "openai", "apiKey": API_KEY}


@dataclass(frozen=True)
class Described:
    admin: Admin
    document: dict[str, Any]

    def call(
        self, method: str, route: str, body: object = None, expect: int = 200, record: str = ""
    ) -> dict[str, Any]:
        """The answer, once it has been found to fit the route's schema for its status."""
        answer = self.admin.call(method, route.format(id=record), body, expect)
        responses = self.document["paths"][route][method.lower()]["responses"]
        response = responses[str(expect) if expect < 400 else "default"]
        schema = response["content"]["application/json"]["schema"]
        validator = Draft202012Validator(
            {**schema, "components": self.document["components"]},
            format_checker=Draft202012Validator.FORMAT_CHECKER,
        )
        validator.validate(answer)
        assert not validator.is_valid({}), f"the schema of {method} {route} requires nothing"
        return dict(answer)


@pytest.fixture
def api(start_admin: StartAdmin, mock_openai: OpenAiProvider) -> Described:
    admin = start_admin({"providers": {"openai": {"base_url": mock_openai.url}}})
    reply = web.fetch("GET", f"{admin.url}/api/openapi.json")
    assert reply.status == 200
    return Described(admin, json.loads(reply.text))


def test_the_document_is_valid_openapi_3_1(api: Described) -> None:
    errors = OpenAPIV31SpecValidator(api.document).iter_errors()

    assert [f"{error.json_path}: {error.message}" for error in errors] == []


def test_a_provider_key_fits_its_schemas_before_and_after_a_test(api: Described) -> None:
    key = api.call("POST", KEYS, KEY, expect=201)["data"]["id"]
    api.call("POST", KEYS + "/{id}/test", record=key)
    api.call("POST", KEYS + "/validate", {"provider": "openai", "apiKey": "sk-wrong"})

    assert api.call("GET", KEYS)["data"][0]["testResult"]["success"]


@pytest.mark.parametrize(
    "owner",
    [{"scope": "system"}, {"scope": "organization", "organizationId": "default"}],
    ids=["system", "organization"],
)
def test_a_model_credential_and_its_configuration_fit_their_schemas(
    api: Described, owner: dict[str, str]
) -> None:
    form = {**owner, "name": "main", "providerId": "openai", "apiKey": API_KEY}
    credential = api.call("POST", CREDENTIALS, form, expect=201)["data"]["id"]
    api.call("POST", CREDENTIALS + "/{id}/validate", record=credential)
    pinned = {**owner, "name": "fast", "model": MODEL, "credentialId": credential}
    api.call("POST", "/api/model-configurations", pinned, expect=201)

    assert api.call("GET", CREDENTIALS)["data"][0]["_count"] == {"modelConfigs": 1}


@pytest.mark.parametrize(
    "route", [ORGANIZATIONS, "/api/v1/admin-tokens", "/api/v1/audit", "/api/model-providers"]
)
def test_a_list_fits_its_schema(api: Described, route: str) -> None:
    api.call("POST", ORGANIZATIONS, {"name": "research"}, expect=201)

    assert api.call("GET", route)["data"]


@pytest.mark.parametrize("route", [KEYS, CREDENTIALS])
def test_refusals_fit_the_schema_of_their_family(api: Described, route: str) -> None:
    stranger = replace(api, admin=replace(api.admin, token=new_token()))

    api.call("POST", route, {"misspelt": True}, expect=400)
    stranger.call("GET", route, expect=401)
    api.call("GET", route + "/{id}", expect=404, record="pk_" + "0" * 32)
