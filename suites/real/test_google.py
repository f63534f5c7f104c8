"""A service account is validated by a token exchange, whose JWT `cryptography` verifies."""

from collections.abc import Callable, Iterator

import pytest

from harness import google
from harness.admin import Admin, StartAdmin, outcome
from harness.google import Google

Check = Callable[[str], tuple[str, str]]


@pytest.fixture
def mock_google() -> Iterator[Google]:
    with google.serve() as server:
        yield server


@pytest.fixture(params=[Admin.validate, Admin.test], ids=["validate", "test"])
def check(request: pytest.FixtureRequest, start_admin: StartAdmin, mock_google: Google) -> Check:
    """Stores a key file, and returns its outcome on one of the two routes."""
    admin = start_admin({})

    def store_and_check(key_file: str) -> tuple[str, str]:
        credential = admin.create_credential(
            "vertexai", "default", serviceAccountJson=key_file, baseUrl=mock_google.url
        )
        return outcome(request.param(admin, credential))

    return store_and_check


def test_the_accounts_key_is_verified(check: Check, mock_google: Google) -> None:
    assert check(mock_google.key_file(mock_google.key)) == ("verified", "accepted")
    assert mock_google.statuses == [200]


def test_a_key_that_google_does_not_know_is_invalid(check: Check, mock_google: Google) -> None:
    assert check(mock_google.key_file(google.new_private_key())) == ("invalid", "rejected")
    assert mock_google.statuses == [400]


def test_an_outage_is_unverified(check: Check, mock_google: Google) -> None:
    mock_google.is_down = True

    assert check(mock_google.key_file(mock_google.key)) == ("unverified", "inconclusive")
    assert mock_google.statuses == [500]
