"""The store's migrations are SQL that PostgreSQL runs too."""

import re

from harness import postgres
from harness.process import REPOSITORY

MIGRATIONS = sorted((REPOSITORY / "src" / "store" / "migrations").iterdir())
TABLES = "SELECT tablename FROM pg_tables WHERE schemaname = 'public'"


def test_every_migration_applies_in_order_to_postgresql() -> None:
    with postgres.serve() as database:
        for migration in MIGRATIONS:
            done = database.psql("--file", migration)
            assert done.returncode == 0, done.stderr
            # A warning, or a notice such as that of a name cut short, is a difference too.
            assert not re.search(r"WARNING|truncated", done.stderr), done.stderr

        tables = database.psql("--command", TABLES).stdout.split()

    declared = re.findall(r"CREATE TABLE (\w+)", "".join(each.read_text() for each in MIGRATIONS))
    assert sorted(tables) == sorted(declared)
    assert {"credentials", "virtual_keys", "usage_totals"} <= set(tables)
