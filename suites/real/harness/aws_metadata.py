"""Mocks of the endpoints that hand a container or an instance its AWS identity."""

from contextlib import AbstractContextManager

from . import web
from .sigv4 import Identity
from .web import Reply, Request, json_reply

CONTAINER_PATH = "/v1/credentials"
CONTAINER_TOKEN = "container-token"
INSTANCE_ROLES = "/latest/meta-data/iam/security-credentials/"
INSTANCE_TOKEN = "instance-token"


def credentials_reply(identity: Identity) -> Reply:
    return json_reply(
        200,
        AccessKeyId=identity.key_id,
        SecretAccessKey=identity.secret,
        Token=identity.token,
        Expiration="2100-01-01T00:00:00Z",
    )


def serve_container(identity: Identity) -> AbstractContextManager[str]:
    def handle(request: Request) -> Reply:
        if request.headers.get("authorization") != CONTAINER_TOKEN:
            return Reply(401, "")
        is_known = (request.method, request.path) == ("GET", CONTAINER_PATH)
        return credentials_reply(identity) if is_known else Reply(404, "")

    return web.serve(handle)


def serve_instance(identity: Identity) -> AbstractContextManager[str]:
    """IMDSv2 alone: every read needs a token."""
    pages = {
        ("GET", INSTANCE_ROLES): Reply(200, "gateway"),
        ("GET", INSTANCE_ROLES + "gateway"): credentials_reply(identity),
    }

    def handle(request: Request) -> Reply:
        route = request.method, request.path
        if route == ("PUT", "/latest/api/token"):
            has_lifetime = "x-aws-ec2-metadata-token-ttl-seconds" in request.headers
            return Reply(200, INSTANCE_TOKEN) if has_lifetime else Reply(400, "")
        if request.headers.get("x-aws-ec2-metadata-token") != INSTANCE_TOKEN:
            return Reply(401, "")
        return pages.get(route, Reply(404, ""))

    return web.serve(handle)
