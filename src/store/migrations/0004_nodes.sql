-- The latest change to each record, its deletion included, by which a node follows the others.
CREATE TABLE changes (
    id TEXT PRIMARY KEY,
    record_table TEXT NOT NULL,
    sequence BIGINT NOT NULL
);
CREATE INDEX changes_in_order ON changes (sequence);

-- Each run of each node, and the last batch of usage that it has written.
CREATE TABLE usage_writers (
    id TEXT PRIMARY KEY,
    batch BIGINT NOT NULL,
    written_at BIGINT NOT NULL
);
