-- Runs on SQLite and PostgreSQL alike. A released migration is never edited.
-- Times are microseconds since 1970. `record` is the whole record as JSON; the columns beside it
-- repeat what constraints need.

CREATE TABLE settings (
    name TEXT PRIMARY KEY,
    value TEXT NOT NULL
);

CREATE TABLE organizations (
    id TEXT PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    record TEXT NOT NULL
);

CREATE TABLE admin_tokens (
    id TEXT PRIMARY KEY,
    name TEXT NOT NULL,
    record TEXT NOT NULL,
    organization_id TEXT REFERENCES organizations (id) ON DELETE CASCADE
);

CREATE TABLE credentials (
    id TEXT PRIMARY KEY,
    name TEXT NOT NULL,
    record TEXT NOT NULL,
    organization_id TEXT REFERENCES organizations (id)
);

CREATE TABLE secrets (
    credential_id TEXT PRIMARY KEY REFERENCES credentials (id) ON DELETE CASCADE,
    master_key_id TEXT NOT NULL,
    sealed TEXT NOT NULL
);

CREATE TABLE model_configurations (
    id TEXT PRIMARY KEY,
    name TEXT NOT NULL,
    record TEXT NOT NULL,
    organization_id TEXT REFERENCES organizations (id)
);

CREATE TABLE last_uses (
    id TEXT PRIMARY KEY,
    used_at BIGINT NOT NULL
);

-- It outlives what it speaks of, so it has no foreign keys.
CREATE TABLE audit_log (
    id TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    organization_id TEXT,
    actor TEXT NOT NULL,
    action TEXT NOT NULL,
    resource_type TEXT NOT NULL,
    resource_id TEXT NOT NULL,
    resource_name TEXT NOT NULL,
    folded_name TEXT NOT NULL,
    fields TEXT NOT NULL
);
CREATE INDEX audit_log_by_time ON audit_log (created_at);
CREATE INDEX audit_log_by_organization ON audit_log (organization_id, created_at);
