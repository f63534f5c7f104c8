//! A provider's `endpoints` and `health_check`.

use std::collections::HashSet;
use std::sync::Arc;

use super::field::{Field, Section};
use super::keys::unique_name;
use super::models::weight;
use super::providers::{api_key, refuse_zrok_token};
use crate::providers::{Endpoint, HealthCheck, ProviderSpec};

/// `names` is the whole file's, since the name alone labels an endpoint in the metrics.
pub fn read(
    site: &ProviderSpec,
    provider: &Section<'_>,
    names: &mut HashSet<String>,
) -> Vec<Arc<Endpoint>> {
    let check = provider.section("health_check", health_check);
    let items = provider
        .get("endpoints")
        .as_ref()
        .map_or(Vec::new(), Field::items);
    match (
        items.is_empty(),
        provider.get("base_url"),
        provider.get("health_check"),
    ) {
        (false, ..) if site.provider_type.is_echo() => {
            provider.error("can have no `endpoints`: `echo` is inside the gateway")
        }
        (false, Some(unused), _) => unused.warn("is not used, since there are `endpoints`"),
        (true, _, Some(unused)) => unused.warn("has no effect without `endpoints`"),
        _ => {}
    }
    let replica = |item: &Field<'_>| item.entry(|entry| replica(site, entry, check, names));
    items.iter().filter_map(replica).map(Arc::new).collect()
}

fn replica(
    site: &ProviderSpec,
    entry: &Section<'_>,
    check: HealthCheck,
    names: &mut HashSet<String>,
) -> Option<Endpoint> {
    refuse_zrok_token(entry);
    let (name, weight) = (unique_name(entry, names), weight(entry));
    let mut login = site.login.clone();
    // An endpoint whose own key is unset must not be sent another's.
    if entry.get("api_key").is_some() || login.secrets.api_key.is_none() {
        login.secrets.api_key = api_key(site.provider_type.needs_key, entry);
    }
    Some(Endpoint {
        client: site.client_at(entry.require("base_url")?.parse()?),
        name: name?,
        weight,
        login,
        check,
        in_flight: 0.into(),
    })
}

fn health_check(section: &Section<'_>) -> HealthCheck {
    let seconds = |name| section.get(name)?.seconds(0.01);
    let default = HealthCheck::default();
    HealthCheck {
        interval: seconds("interval_seconds").unwrap_or(default.interval),
        timeout: seconds("timeout_seconds").unwrap_or(default.timeout),
    }
}
