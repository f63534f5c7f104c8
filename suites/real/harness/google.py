"""A mock of Google's token endpoint, which knows one service account and verifies its JWTs."""

import base64
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from . import web
from .web import Reply, Request, json_reply

EMAIL = "gateway@project.example"
KEY_ID = "key-1"
SCOPE = "https://www.googleapis.com/auth/cloud-platform"


def new_private_key() -> rsa.RSAPrivateKey:
    return rsa.generate_private_key(public_exponent=65537, key_size=2048)


def decode(part: str) -> bytes:
    assert not set(part) & set("+/="), "a JWT is URL-safe Base64 without padding"
    return base64.urlsafe_b64decode(part + "=" * (-len(part) % 4))


@dataclass
class Google:
    url: str = ""
    key: rsa.RSAPrivateKey = field(default_factory=new_private_key)
    is_down: bool = False
    # The status of each response that the mock sent.
    statuses: list[int] = field(default_factory=list)

    def key_file(self, key: rsa.RSAPrivateKey) -> str:
        """The account's key file, with `key` in it."""
        pem = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        return json.dumps(
            {
                "type": "service_account",
                "project_id": "project",
                "client_email": EMAIL,
                "private_key_id": KEY_ID,
                "private_key": pem.decode(),
                "token_uri": f"{self.url}/token",
            }
        )

    def handle(self, request: Request) -> Reply:
        assert (request.method, request.path) == ("POST", "/token")
        assert request.form["grant_type"] == "urn:ietf:params:oauth:grant-type:jwt-bearer"
        if self.is_down:
            reply = json_reply(500, error="internal_failure")
        elif self.accepts(request.form["assertion"]):
            reply = json_reply(200, access_token="granted", token_type="Bearer", expires_in=3599)
        else:
            reply = json_reply(400, error="invalid_grant", error_description="Bad JWT signature")
        self.statuses.append(reply.status)
        return reply

    def accepts(self, assertion: str) -> bool:
        """Whether the signature is valid. Any other flaw is the gateway's, and fails the test."""
        message, signature = assertion.rsplit(".", 1)
        header, claims = (json.loads(decode(part)) for part in message.split("."))
        assert header == {"alg": "RS256", "typ": "JWT", "kid": KEY_ID}
        assert [claims[n] for n in ("iss", "scope", "aud")] == [EMAIL, SCOPE, f"{self.url}/token"]
        assert claims["iat"] <= time.time() < claims["exp"] <= claims["iat"] + 3600
        public_key = self.key.public_key()
        try:
            public_key.verify(decode(signature), message.encode(), padding.PKCS1v15(), SHA256())
        except InvalidSignature:
            return False
        return True


@contextmanager
def serve() -> Iterator[Google]:
    google = Google()
    with web.serve(google.handle) as google.url:
        yield google
