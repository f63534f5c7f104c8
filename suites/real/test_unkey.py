"""Unkey's v1 SDK checks the gateway's keys. It validates nothing, so tests compare every field."""

import re
import time
from typing import Any

import pytest

from harness import node
from harness.admin import ORGANIZATIONS, VERIFICATIONS, Admin, StartAdmin
from harness.gateway import new_key

HOUR_MS = 3_600_000
PAST, FUTURE = 1_000_000_000_000, 4_000_000_000_000


@pytest.fixture
def admin(start_admin: StartAdmin) -> Admin:
    return start_admin({"providers": {"echo": {}}, "api_keys": {"enabled": True}})


def call(admin: Admin, root_key: object = "any text", **request: object) -> dict[str, Any]:
    """What the SDK returns: a `result` or an `error`, without its request id."""
    given = {"baseUrl": admin.url, "rootKey": root_key, "request": request}
    returned = node.run("unkey_verify.js", given=given)
    [content] = returned.values()
    assert re.fullmatch(r"req_[0-9a-f]+", content.pop("requestId"))
    return returned


def verify(admin: Admin, key: dict[str, Any], **request: object) -> dict[str, Any]:
    return dict(call(admin, key=key["key"], **request)["result"])


def verdict(code: str, key: dict[str, Any], **fields: object) -> dict[str, object]:
    known = {"keyId": key["id"], "name": key["name"], "enabled": True}
    return {"valid": code == "VALID", "code": code, **known, **fields}


def test_valid_comes_with_all_that_is_known_of_the_key(admin: Admin) -> None:
    shown = {
        "ownerId": "customer-7",
        "meta": {"plan": "pro", "seats": [1, 2]},
        "expires": FUTURE,
        "environment": "live",
        "permissions": ["read", "write"],
    }
    identity = {"externalId": "acme", "meta": {"tier": 2}}
    limits = [{"name": "queries", "limit": 10, "duration": HOUR_MS}]
    key = admin.mint(apiId="api_x", remaining=5, ratelimits=limits, identity=identity, **shown)
    before = time.time() * 1000

    result = verify(
        admin,
        key,
        apiId="api_x",
        authorization={"permissions": {"and": ["read", {"or": ["admin", "write"]}]}},
        ratelimits=[{"name": "queries", "cost": 3}],
        remaining={"cost": 2},
        tags=["path=/search"],
    )

    assert before <= result["ratelimit"].pop("reset") - HOUR_MS <= time.time() * 1000 + 1
    assert result == verdict(
        "VALID",
        key,
        **shown,
        identity={"id": key["identity"]["id"], **identity},
        remaining=3,
        ratelimit={"limit": 10, "remaining": 7},
    )
    counts = admin.call("GET", f"{VERIFICATIONS}?groupBy=code,tag")["data"]
    assert counts == [{"code": "VALID", "tag": "path=/search", "count": 1}]


def test_not_found_says_nothing_more(admin: Admin) -> None:
    assert call(admin, key=new_key()) == {"result": {"valid": False, "code": "NOT_FOUND"}}


def test_disabled(admin: Admin) -> None:
    key = admin.mint(enabled=False)

    assert verify(admin, key) == verdict("DISABLED", key, enabled=False)


def test_unauthorized_is_a_disabled_organization(admin: Admin) -> None:
    organization = admin.create(ORGANIZATIONS, name="research")
    key = admin.mint(organizationId=organization)
    admin.call("PUT", f"{ORGANIZATIONS}/{organization}", {"enabled": False})

    assert verify(admin, key) == verdict("UNAUTHORIZED", key)


def test_forbidden_is_another_api(admin: Admin) -> None:
    key = admin.mint(apiId="api_x")

    assert verify(admin, key, apiId="api_y") == verdict("FORBIDDEN", key)


def test_expired(admin: Admin) -> None:
    key = admin.mint(expires=PAST)

    assert verify(admin, key) == verdict("EXPIRED", key, expires=PAST)


def test_insufficient_permissions(admin: Admin) -> None:
    key = admin.mint(permissions=["read"])

    result = verify(admin, key, authorization={"permissions": {"and": ["read", "write"]}})

    assert result == verdict("INSUFFICIENT_PERMISSIONS", key, permissions=["read"])


def test_rate_limited_takes_no_credit(admin: Admin) -> None:
    key = admin.mint(ratelimit={"limit": 1, "duration": HOUR_MS}, remaining=5)

    first, second = verify(admin, key), verify(admin, key)

    used_up = {"limit": 1, "remaining": 0, "reset": first["ratelimit"]["reset"]}
    assert first == verdict("VALID", key, remaining=4, ratelimit=used_up)
    assert second == verdict("RATE_LIMITED", key, remaining=4, ratelimit=used_up)


def test_usage_exceeded_leaves_the_credits(admin: Admin) -> None:
    key = admin.mint(remaining=2)

    assert verify(admin, key, remaining={"cost": 3}) == verdict("USAGE_EXCEEDED", key, remaining=2)


def test_a_malformed_request_is_the_sdks_error(admin: Admin) -> None:
    error = call(admin, key="")["error"]

    assert "`key`" in error.pop("message")
    assert error == {"code": "BAD_REQUEST", "docs": "docs/guides/verify-key.md"}


def test_the_root_key_is_the_token_where_one_is_required(start_admin: StartAdmin) -> None:
    admin = start_admin({"verify": {"require_token": True}})
    key = admin.mint()

    assert call(admin, key=key["key"])["error"]["code"] == "UNAUTHORIZED"
    assert call(admin, admin.token, key=key["key"]) == {"result": verdict("VALID", key)}
