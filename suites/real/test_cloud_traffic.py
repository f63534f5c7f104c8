"""Requests to Bedrock and Vertex, with signatures and tokens that third-party software checks."""

import json

import pytest

from harness import aws, google, scripted, web

BEDROCK = "bedrock/arn:aws:bedrock:eu-west-3:123456789012:inference-profile/eu.model-v1:0"


def greet(gateway, model):
    body = {"model": model, "messages": [{"role": "user", "content": "Grüß dich"}]}
    return web.fetch("POST", f"{gateway.url}/v1/chat/completions", body=body)


@pytest.mark.parametrize("role", [None, aws.ROLE])
def test_bedrock_gets_signed_requests(start_gateway, mock_aws, script, role):
    def bedrock(request):
        if error_code := mock_aws.admit(request, "bedrock", request.method).error_code:
            return web.json_reply(403, message=error_code)
        if request.method == "GET":
            return web.json_reply(200, modelSummaries=[{"modelId": "listed"}])
        return script.handle(request)

    with web.serve(bedrock) as url:
        entry = {"region": aws.REGION} | ({"role_arn": role} if role else {})
        env = mock_aws.environment(mock_aws.user)
        env |= {"AWS_ENDPOINT_URL_BEDROCK_RUNTIME": url, "AWS_ENDPOINT_URL_BEDROCK": url}
        gateway = start_gateway({"providers": {"bedrock": entry}}, env)
        for _ in range(2):
            assert scripted.FIRST_TEXT in greet(gateway, BEDROCK).text
        assert "bedrock/listed" in web.fetch("GET", f"{gateway.url}/v1/models").text

    signer = mock_aws.session if role else mock_aws.user
    expected = [aws.Call("AssumeRole", mock_aws.user)] if role else []
    assert mock_aws.calls == expected + [aws.Call(it, signer) for it in ["POST"] * 2 + ["GET"] * 2]


@pytest.fixture
def vertex(script):
    """Google's token endpoint, Vertex's URL, and the path and token of each request there."""
    seen = []

    def handle(request):
        seen.append((request.path, request.headers["authorization"]))
        return script.handle(request)

    with google.serve() as tokens, web.serve(handle) as url:
        yield tokens, url, seen


def test_vertex_gets_a_service_accounts_token(start_gateway, vertex, tmp_path):
    tokens, url, seen = vertex
    for key, status in [(tokens.key, 200), (google.new_private_key(), 502)]:
        (tmp_path / "key.json").write_text(tokens.key_file(key))
        entry = {"base_url": url, "project": "p", "location": "us-central1"}
        entry["service_account_file"] = str(tmp_path / "key.json")
        gateway = start_gateway({"providers": {"vertexai": entry}})
        replies = [greet(gateway, "vertexai/gemini-3-pro") for _ in range(2)]
        assert [reply.status for reply in replies] == [status] * 2
    assert json.loads(replies[0].text)["error"]["code"] == "upstream_credential_rejected"
    path = "/v1/projects/p/locations/us-central1/publishers/google/models/gemini-3-pro"
    assert seen == [(f"{path}:generateContent", "Bearer granted")] * 2
    assert tokens.statuses[:2] == [200, 400]


def test_a_stored_service_account_serves_its_own_project(start_admin, vertex):
    tokens, url, seen = vertex
    admin = start_admin({"api_keys": {"enabled": False}})
    admin.create_credential(
        "vertexai", None, serviceAccountJson=tokens.key_file(tokens.key), baseUrl=url
    )
    assert greet(admin, "vertexai/gemini-3-pro").status == 200
    assert seen[0][0].startswith("/v1/projects/project/locations/global/")
