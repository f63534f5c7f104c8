"""A mock of STS and Bedrock at one address, which rejects a wrongly signed request."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from . import web
from .sigv4 import Identity, SignatureError, signer_of, temporary_identity
from .web import Reply, Request, json_reply

REGION = "eu-west-3"
ROLE = "arn:aws:iam::123456789012:role/team/llm+bedrock"
# The role that a web identity token stands for, and that token.
WEB_ROLE = "arn:aws:iam::123456789012:role/gateway"
WEB_TOKEN = "header.claims.signature"


@dataclass(frozen=True)
class Call:
    action: str
    signer: Identity | None = None
    error_code: str | None = None
    external_id: str | None = None


@dataclass
class Aws:
    url: str = ""
    # The gateway's own identities, long-term and temporary, and the session that `ROLE` grants.
    user: Identity = field(default_factory=Identity)
    machine: Identity = field(default_factory=temporary_identity)
    session: Identity = field(default_factory=temporary_identity)
    denied_actions: set[str] = field(default_factory=set)
    calls: list[Call] = field(default_factory=list)

    def environment(self, identity: Identity | None = None) -> dict[str, str]:
        """The variables that point the gateway at this mock, and give it `identity`."""
        return {"AWS_ENDPOINT_URL": self.url, **(variables_of(identity) if identity else {})}

    def calls_through_role(self, own: Identity, external_id: str | None = None) -> list[Call]:
        """What a validation of `ROLE` should leave in `calls`."""
        return [
            Call("AssumeRole", own, external_id=external_id),
            Call("ListFoundationModels", self.session),
        ]

    def handle(self, request: Request) -> Reply:
        match request.method, request.path, request.form:
            case "GET", "/foundation-models", _:
                return self.list_models(request)
            case "POST", "/", {"Version": "2011-06-15", "Action": action, "RoleSessionName": _}:
                if action == "AssumeRole":
                    return self.assume_role(request)
                if action == "AssumeRoleWithWebIdentity":
                    return self.assume_web_role(request.form)
        raise ValueError(f"AWS has no such call: {request}")

    def admit(self, request: Request, service: str, action: str, allowed: bool = True) -> Call:
        try:
            signer = signer_of(request, service, REGION, [self.user, self.machine, self.session])
            error_code = None if allowed and action not in self.denied_actions else "AccessDenied"
        except SignatureError as error:
            signer, error_code = None, str(error)
        call = Call(action, signer, error_code, request.form.get("ExternalId"))
        self.calls.append(call)
        return call

    def list_models(self, request: Request) -> Reply:
        if error_code := self.admit(request, "bedrock", "ListFoundationModels").error_code:
            return json_reply(403, message=error_code)
        return json_reply(200, modelSummaries=[{"modelId": "amazon.nova-lite-v1:0"}])

    def assume_role(self, request: Request) -> Reply:
        call = self.admit(request, "sts", "AssumeRole", allowed=request.form["RoleArn"] == ROLE)
        return sts_reply(call, self.session)

    def assume_web_role(self, form: dict[str, str]) -> Reply:
        is_trusted = (form["RoleArn"], form["WebIdentityToken"]) == (WEB_ROLE, WEB_TOKEN)
        call = Call(form["Action"], error_code=None if is_trusted else "AccessDenied")
        self.calls.append(call)
        return sts_reply(call, self.machine)


def variables_of(identity: Identity) -> dict[str, str]:
    variables = {"AWS_ACCESS_KEY_ID": identity.key_id, "AWS_SECRET_ACCESS_KEY": identity.secret}
    return variables | ({"AWS_SESSION_TOKEN": identity.token} if identity.token else {})


def element(name: str, *content: str) -> str:
    return f"<{name}>{''.join(content)}</{name}>"


def sts_reply(call: Call, granted: Identity) -> Reply:
    if call.error_code:
        error = element("Error", element("Type", "Sender"), element("Code", call.error_code))
        return Reply(403, element("ErrorResponse", error), "text/xml")
    credentials = element(
        "Credentials",
        element("AccessKeyId", granted.key_id),
        element("SecretAccessKey", granted.secret),
        element("SessionToken", granted.token or ""),
        element("Expiration", "2100-01-01T00:00:00Z"),
    )
    result = element(f"{call.action}Result", credentials)
    return Reply(200, element(f"{call.action}Response", result), "text/xml")


@contextmanager
def serve() -> Iterator[Aws]:
    aws = Aws()
    with web.serve(aws.handle) as aws.url:
        yield aws
