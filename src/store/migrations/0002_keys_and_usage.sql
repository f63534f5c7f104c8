-- Money is whole nano-dollars. In a primary key, '' stands for "none".

CREATE TABLE identities (
    id TEXT PRIMARY KEY,
    name TEXT NOT NULL,
    record TEXT NOT NULL,
    organization_id TEXT NOT NULL REFERENCES organizations (id) ON DELETE CASCADE
);

CREATE TABLE virtual_keys (
    id TEXT PRIMARY KEY,
    name TEXT NOT NULL,
    record TEXT NOT NULL,
    organization_id TEXT NOT NULL REFERENCES organizations (id),
    UNIQUE (organization_id, name)
);

-- What is left of the credits that a key was given at `set_at`.
CREATE TABLE credits (
    id TEXT PRIMARY KEY,
    set_at BIGINT NOT NULL,
    remaining BIGINT NOT NULL,
    as_of BIGINT NOT NULL
);

-- History outlives keys and organizations, so the tables below have no foreign keys.

-- A request counts in three rows: its `hour`, its `day`, and the `total`, which starts at 0.
-- `latency_N` counts those that took under N milliseconds, and the last also all that took longer.
CREATE TABLE usage_totals (
    grain TEXT NOT NULL,
    starts_at BIGINT NOT NULL,
    key_id TEXT NOT NULL,
    provider TEXT NOT NULL,
    model TEXT NOT NULL,
    alias TEXT NOT NULL,
    end_user TEXT NOT NULL,
    organization_id TEXT NOT NULL,
    key_name TEXT NOT NULL,
    requests BIGINT NOT NULL,
    errors BIGINT NOT NULL,
    estimated BIGINT NOT NULL,
    unpriced BIGINT NOT NULL,
    input_tokens BIGINT NOT NULL,
    cached_tokens BIGINT NOT NULL,
    output_tokens BIGINT NOT NULL,
    cost BIGINT NOT NULL,
    latency_5 BIGINT NOT NULL,
    latency_10 BIGINT NOT NULL,
    latency_25 BIGINT NOT NULL,
    latency_50 BIGINT NOT NULL,
    latency_100 BIGINT NOT NULL,
    latency_250 BIGINT NOT NULL,
    latency_500 BIGINT NOT NULL,
    latency_1000 BIGINT NOT NULL,
    latency_2500 BIGINT NOT NULL,
    latency_5000 BIGINT NOT NULL,
    latency_10000 BIGINT NOT NULL,
    latency_30000 BIGINT NOT NULL,
    latency_60000 BIGINT NOT NULL,
    latency_120000 BIGINT NOT NULL,
    latency_600000 BIGINT NOT NULL,
    PRIMARY KEY (grain, starts_at, key_id, provider, model, alias, end_user)
);
CREATE INDEX usage_totals_by_key ON usage_totals (key_id, grain, starts_at);

-- An id starts with its request's time. A `cost` of NULL is an unknown price.
CREATE TABLE request_log (
    id TEXT PRIMARY KEY,
    key_id TEXT,
    key_name TEXT,
    organization_id TEXT,
    route TEXT,
    provider TEXT,
    model TEXT,
    end_user TEXT,
    status BIGINT NOT NULL,
    reason TEXT,
    is_streamed BOOLEAN NOT NULL,
    is_estimated BOOLEAN NOT NULL,
    input_tokens BIGINT NOT NULL,
    cached_tokens BIGINT NOT NULL,
    output_tokens BIGINT NOT NULL,
    cost BIGINT,
    duration_us BIGINT NOT NULL
);
CREATE INDEX request_log_by_key ON request_log (key_id, id);

-- By day. A call counts once with the tag '', and once with each of its own.
CREATE TABLE verifications (
    starts_at BIGINT NOT NULL,
    key_id TEXT NOT NULL,
    code TEXT NOT NULL,
    tag TEXT NOT NULL,
    organization_id TEXT NOT NULL,
    key_name TEXT NOT NULL,
    calls BIGINT NOT NULL,
    PRIMARY KEY (starts_at, key_id, code, tag)
);

CREATE TABLE alerts_sent (
    id TEXT PRIMARY KEY,
    period_end BIGINT
);
