"""A Bedrock role is assumed and probed, with signatures that botocore agrees with."""

from dataclasses import replace
from pathlib import Path

import pytest

from harness import aws, gateway
from harness.admin import ORGANIZATIONS, Admin, StartAdmin, outcome
from harness.aws import REGION, ROLE, Aws, Call


@pytest.fixture
def admin(start_admin: StartAdmin, mock_aws: Aws) -> Admin:
    return start_admin({}, mock_aws.environment(mock_aws.user))


def store_role(admin: Admin, organization: str | None = None) -> str:
    return admin.create_credential("bedrock", organization, awsRoleArn=ROLE, awsRegion=REGION)


def test_a_system_role_is_assumed_with_no_external_id_and_then_lists_models(
    admin: Admin, mock_aws: Aws
) -> None:
    result = admin.validate(store_role(admin))

    assert mock_aws.calls == mock_aws.calls_through_role(mock_aws.user, external_id=None)
    assert (result["valid"], result["status"], result["error"]) == (True, "verified", None)


def test_an_organizations_id_is_the_external_id(admin: Admin, mock_aws: Aws) -> None:
    organization = admin.create(ORGANIZATIONS, name="research")

    result = admin.validate(store_role(admin, organization))

    assert mock_aws.calls == mock_aws.calls_through_role(mock_aws.user, external_id=organization)
    assert outcome(result) == ("verified", "accepted")


@pytest.mark.parametrize("action", ["AssumeRole", "ListFoundationModels"])
def test_access_denied_is_invalid(admin: Admin, mock_aws: Aws, action: str) -> None:
    mock_aws.denied_actions.add(action)

    result = admin.validate(store_role(admin))

    assert (mock_aws.calls[-1].action, mock_aws.calls[-1].error_code) == (action, "AccessDenied")
    assert outcome(result) == ("invalid", "rejected")
    assert result["error"].startswith("API returned 403")


@pytest.mark.parametrize(
    ("wrong", "error_code"),
    [("secret", "SignatureDoesNotMatch"), ("key_id", "InvalidClientTokenId")],
)
def test_a_fault_in_the_gateways_own_identity_is_unverified(
    start_admin: StartAdmin, mock_aws: Aws, wrong: str, error_code: str
) -> None:
    admin = start_admin({}, mock_aws.environment(replace(mock_aws.user, **{wrong: "WRONG"})))

    result = admin.validate(store_role(admin))

    assert mock_aws.calls == [Call("AssumeRole", error_code=error_code)]
    assert outcome(result) == ("unverified", "no_cloud_identity")


def test_without_a_role_only_the_system_may_use_the_gateways_identity(
    admin: Admin, mock_aws: Aws
) -> None:
    organization = admin.create(ORGANIZATIONS, name="research")
    tenants = admin.create_credential("bedrock", organization, awsRegion=REGION)
    systems = admin.create_credential("bedrock", None, awsRegion=REGION)

    assert outcome(admin.validate(tenants)) == ("unverified", "no_probe")
    assert mock_aws.calls == []

    assert outcome(admin.validate(systems)) == ("verified", "accepted")
    assert mock_aws.calls == [Call("ListFoundationModels", mock_aws.user)]


def test_the_endpoint_for_sts_wins_over_the_general_one(
    start_admin: StartAdmin, mock_aws: Aws
) -> None:
    with aws.serve() as sts:
        sts.session = mock_aws.session
        admin = start_admin({}, {**mock_aws.environment(sts.user), "AWS_ENDPOINT_URL_STS": sts.url})

        result = admin.validate(store_role(admin))

    assert sts.calls == [Call("AssumeRole", sts.user)]
    assert mock_aws.calls == [Call("ListFoundationModels", mock_aws.session)]
    assert outcome(result) == ("verified", "accepted")


def check_role(mock_aws: Aws, folder: Path, role: str) -> tuple[int, str]:
    """The exit code and the last line of `check --probe`."""
    bedrock = {"base_url": mock_aws.url, "region": REGION, "role_arn": role}
    config = gateway.write_config({"providers": {"bedrock": bedrock}}, folder)
    done = gateway.command("check", "--probe", config, env=mock_aws.environment(mock_aws.user))
    return done.returncode, done.stdout.splitlines()[-1]


def test_check_verifies_a_role_in_the_config(mock_aws: Aws, tmp_path: Path) -> None:
    exit_code, line = check_role(mock_aws, tmp_path, ROLE)

    assert mock_aws.calls == mock_aws.calls_through_role(mock_aws.user)
    assert line.startswith("bedrock: verified (accepted)")
    assert exit_code == 0


def test_check_fails_on_a_role_that_is_denied(mock_aws: Aws, tmp_path: Path) -> None:
    exit_code, line = check_role(mock_aws, tmp_path, ROLE + "-other")

    assert mock_aws.calls == [Call("AssumeRole", mock_aws.user, "AccessDenied")]
    assert line.startswith("bedrock: invalid (rejected)")
    assert exit_code == 1
