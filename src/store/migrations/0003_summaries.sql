-- Three more grains of `usage_totals`, whose rows stay few however many keys and users there are.
-- `organization hour` and `organization day` have the organization in `key_id`, and no alias or user.
-- `key month` has no provider, model, alias or user.
INSERT INTO usage_totals
SELECT new_grain, new_start, new_key, new_provider, new_model, '', '', MAX(organization_id), MAX(new_name),
       SUM(requests), SUM(errors), SUM(estimated), SUM(unpriced),
       SUM(input_tokens), SUM(cached_tokens), SUM(output_tokens),
       -- Whole dollars are summed apart, so that nothing overflows.
       CASE WHEN SUM(cost / 1000000000) < 4000000000
            THEN SUM(cost / 1000000000) * 1000000000 + SUM(cost % 1000000000)
            ELSE 4000000000000000000 END,
       SUM(latency_5), SUM(latency_10), SUM(latency_25), SUM(latency_50), SUM(latency_100),
       SUM(latency_250), SUM(latency_500), SUM(latency_1000), SUM(latency_2500), SUM(latency_5000),
       SUM(latency_10000), SUM(latency_30000), SUM(latency_60000), SUM(latency_120000), SUM(latency_600000)
FROM (
    SELECT 'organization ' || grain AS new_grain, starts_at AS new_start, organization_id AS new_key,
           provider AS new_provider, model AS new_model, '' AS new_name, usage_totals.*
    FROM usage_totals WHERE grain IN ('hour', 'day')
    UNION ALL
    -- Less the days since the month began, counted from 1 March 1968. It holds until 2100.
    SELECT 'key month',
           starts_at - 86400000000 * ((5 * ((4 * (starts_at / 86400000000 + 671) + 3) % 1461 / 4) + 2) % 153 / 5),
           key_id, '', '', key_name, usage_totals.*
    FROM usage_totals WHERE grain = 'day'
) AS regrouped
GROUP BY new_grain, new_start, new_key, new_provider, new_model;

CREATE INDEX usage_totals_by_cost ON usage_totals (grain, starts_at, cost, requests, key_id, organization_id)
    WHERE grain = 'key month';

CREATE INDEX request_log_by_organization ON request_log (organization_id, id);
CREATE INDEX request_log_of_failures ON request_log (id, status) WHERE status >= 400;
