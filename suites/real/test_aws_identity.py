"""The gateway finds its own AWS identity in every source where AWS's SDKs look."""

from collections.abc import Callable
from pathlib import Path

import pytest

from harness import aws_metadata
from harness.admin import StartAdmin, outcome
from harness.aws import REGION, ROLE, WEB_ROLE, WEB_TOKEN, Aws, Call, variables_of
from harness.gateway import Environment
from harness.sigv4 import Identity

VERIFIED = ("verified", "accepted")
NO_IDENTITY = ("unverified", "no_cloud_identity")

ValidateRole = Callable[[Environment], tuple[str, str]]


@pytest.fixture
def validate_role(start_admin: StartAdmin, mock_aws: Aws) -> ValidateRole:
    """The outcome for a good role, from a gateway that has these variables."""

    def validate(variables: Environment) -> tuple[str, str]:
        admin = start_admin({}, {**mock_aws.environment(), **variables})
        role = admin.create_credential("bedrock", None, awsRoleArn=ROLE, awsRegion=REGION)
        return outcome(admin.validate(role))

    return validate


def write_profiles(path: Path, **profiles: Identity) -> str:
    lines = []
    for profile, identity in profiles.items():
        lines.append(f"[{profile}]")
        lines += [f"{name.lower()} = {value}" for name, value in variables_of(identity).items()]
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(lines))
    return str(path)


def test_the_environment_comes_first(
    validate_role: ValidateRole, mock_aws: Aws, tmp_path: Path
) -> None:
    path = write_profiles(tmp_path / "credentials", default=mock_aws.user)
    variables = {**variables_of(mock_aws.machine), "AWS_SHARED_CREDENTIALS_FILE": path}

    assert validate_role(variables) == VERIFIED
    assert mock_aws.calls == mock_aws.calls_through_role(mock_aws.machine)


def test_the_default_profile_is_read_from_the_home_folder(
    validate_role: ValidateRole, mock_aws: Aws, tmp_path: Path
) -> None:
    # The next profile has a session token, which is not this one's.
    write_profiles(tmp_path / ".aws/credentials", default=mock_aws.user, other=mock_aws.machine)

    assert validate_role({"HOME": str(tmp_path)}) == VERIFIED
    assert mock_aws.calls == mock_aws.calls_through_role(mock_aws.user)


def test_a_named_profile_is_read_from_a_named_file(
    validate_role: ValidateRole, mock_aws: Aws, tmp_path: Path
) -> None:
    path = write_profiles(tmp_path / "credentials", default=mock_aws.user, other=mock_aws.machine)

    assert validate_role({"AWS_SHARED_CREDENTIALS_FILE": path, "AWS_PROFILE": "other"}) == VERIFIED
    assert mock_aws.calls == mock_aws.calls_through_role(mock_aws.machine)


def test_a_web_identity_token_is_exchanged_first(
    validate_role: ValidateRole, mock_aws: Aws, tmp_path: Path
) -> None:
    path = tmp_path / "token"
    path.write_text(WEB_TOKEN + "\n")
    variables = {"AWS_WEB_IDENTITY_TOKEN_FILE": str(path), "AWS_ROLE_ARN": WEB_ROLE}

    assert validate_role(variables) == VERIFIED
    assert mock_aws.calls == [
        Call("AssumeRoleWithWebIdentity"),
        *mock_aws.calls_through_role(mock_aws.machine),
    ]


@pytest.mark.parametrize("form", ["TOKEN", "TOKEN_FILE"])
def test_the_containers_endpoint_is_called_with_its_token(
    validate_role: ValidateRole, mock_aws: Aws, tmp_path: Path, form: str
) -> None:
    path = tmp_path / "token"
    path.write_text(aws_metadata.CONTAINER_TOKEN + "\n")
    token = {"TOKEN": aws_metadata.CONTAINER_TOKEN, "TOKEN_FILE": str(path)}[form]

    with aws_metadata.serve_container(mock_aws.machine) as url:
        variables = {
            "AWS_CONTAINER_CREDENTIALS_FULL_URI": url + aws_metadata.CONTAINER_PATH,
            f"AWS_CONTAINER_AUTHORIZATION_{form}": token,
        }
        assert validate_role(variables) == VERIFIED

    assert mock_aws.calls == mock_aws.calls_through_role(mock_aws.machine)


def test_the_instances_metadata_is_read_unless_it_is_turned_off(
    validate_role: ValidateRole, mock_aws: Aws
) -> None:
    with aws_metadata.serve_instance(mock_aws.machine) as url:
        endpoint = {"AWS_EC2_METADATA_SERVICE_ENDPOINT": url}

        assert validate_role({**endpoint, "AWS_EC2_METADATA_DISABLED": "true"}) == NO_IDENTITY
        assert mock_aws.calls == []

        assert validate_role({**endpoint, "AWS_EC2_METADATA_DISABLED": "false"}) == VERIFIED
        assert mock_aws.calls == mock_aws.calls_through_role(mock_aws.machine)
