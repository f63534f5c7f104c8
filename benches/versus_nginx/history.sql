-- Roll-ups for every key: $1 days up to yesterday, each with $2 requests that cost $3 in all.
-- A day's requests fall in one hour. Rows are inserted day by day, as real traffic would insert them.
WITH RECURSIVE
    ago (days) AS (SELECT $1 UNION ALL SELECT days - 1 FROM ago WHERE days > 1),
    grains (grain) AS (VALUES ('hour'), ('day')),
    spans (grain, starts_at, days) AS (
        SELECT 'total', 0, $1
        UNION ALL
        SELECT grain, (unixepoch() / 86400 - days) * 86400000000, 1 FROM ago CROSS JOIN grains
    )
INSERT INTO usage_totals
SELECT grain, starts_at, id, 'openai', 'gpt-4o', '', '', organization_id, name,
       -- Requests, errors, estimated, unpriced; tokens in, cached and out; cost.
       days * $2, 0, 0, 0, days * $2 * 200, 0, days * $2 * 50, days * $3,
       -- The latency buckets.
       0, 0, 0, 0, 0, 0, 0, days * $2, 0, 0, 0, 0, 0, 0, 0
FROM spans CROSS JOIN virtual_keys
