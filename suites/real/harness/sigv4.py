"""Checks a request's Signature Version 4 by having botocore sign the same request."""

import re
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from .web import Request

AUTHORIZATION = re.compile(
    r"AWS4-HMAC-SHA256 Credential=(?P<credential>(?P<key_id>\w+)/\S+), ?"
    r"SignedHeaders=(?P<names>\S+), ?Signature=(?P<signature>[0-9a-f]{64})"
)


@dataclass(frozen=True)
class Identity:
    key_id: str = field(default_factory=lambda: "TEST" + secrets.token_hex(8).upper())
    # Real secrets are Base64, so these have its punctuation.
    secret: str = field(default_factory=lambda: secrets.token_hex(18) + "/+a=")
    token: str | None = None


def temporary_identity() -> Identity:
    return Identity(token=secrets.token_hex(32) + "/+==")


class SignatureError(Exception):
    """Holds the code that AWS gives the error."""


def signer_of(request: Request, service: str, region: str, known: Iterable[Identity]) -> Identity:
    given = AUTHORIZATION.fullmatch(request.headers.get("authorization", ""))
    if not given:
        raise SignatureError("MissingAuthenticationToken")
    claimed = given["key_id"], request.headers.get("x-amz-security-token")
    identity = next((each for each in known if (each.key_id, each.token) == claimed), None)
    if not identity:
        raise SignatureError("InvalidClientTokenId")

    # These must be signed, so a request that leaves one out does not match.
    required = (name for name in request.headers if name == "host" or name.startswith("x-amz-"))
    names = {*given["names"].split(";"), *required}
    copy = AWSRequest(
        request.method,
        f"http://{request.headers['host']}{request.path}",
        {name: request.headers[name] for name in names},
        request.body,
    )
    copy.context["timestamp"] = timestamp = request.headers["x-amz-date"]
    signer = SigV4Auth(Credentials(identity.key_id, identity.secret), service, region)
    signature = signer.signature(signer.string_to_sign(copy, signer.canonical_request(copy)), copy)
    is_fresh = abs(datetime.now(UTC) - datetime.fromisoformat(timestamp)) < timedelta(minutes=5)
    if not is_fresh or given.group("credential", "signature") != (signer.scope(copy), signature):
        raise SignatureError("SignatureDoesNotMatch")
    return identity
