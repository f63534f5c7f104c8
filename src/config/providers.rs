//! The `providers` section.

use std::collections::HashSet;
use std::sync::Arc;

use http::HeaderMap;

use super::field::{Field, Section, shown};
use super::{NO_ZROK, env};
use crate::dialects::Dialect;
use crate::providers::{Account, Kind, Provider, ProviderSpec, Providers, canonical_name};
use crate::upstream::{BaseUrl, Client, Connector, Timeouts, Trust};

pub fn read(section: &Section<'_>) -> Providers {
    let mut names = HashSet::new();
    let mut providers = Vec::new();
    for (name, field) in section.all() {
        let name = canonical_name(name);
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        if name.is_empty() || name.len() > 64 || !name.chars().all(is_plain) {
            field.error("a provider's name is up to 64 letters, digits, `-`, `_` and `.`");
        } else if !names.insert(name) {
            field.error("is given twice: `open_ai` and `openai` are the same provider");
        } else {
            providers.extend(field.section(|entry| provider(name, entry)));
        }
    }
    Providers::new(providers)
}

fn provider(name: &str, entry: &Section<'_>) -> Option<Provider> {
    entry.refuse_unbuilt(&["endpoints", "health_check", "probe"]);
    if let Some(token) = entry.get("zrok_share_token")
        && matches!(token.lenient_text(), Ok(Some(_)))
    {
        token.error(NO_ZROK);
    }
    let kind = kind(name, entry);
    if kind.is_some_and(|kind| matches!(kind.id.as_str(), "bedrock" | "vertexai")) {
        entry.allow_anything();
        entry.error("this kind of provider is not supported by this version; remove it");
        return None;
    }
    let dialects = entry.get("dialects").map(|field| dialects(&field));
    let models = entry.list("models");
    let stream_options = entry.flag("stream_options");
    let account = account(kind, entry);
    let kind = kind?;
    Some(Provider::new(ProviderSpec {
        name: name.to_owned(),
        kind,
        dialects: dialects.unwrap_or_else(|| kind.dialects.clone()),
        models,
        stream_options: stream_options.unwrap_or(kind.stream_options),
        account,
    }))
}

fn kind(name: &str, entry: &Section<'_>) -> Option<&'static Kind> {
    let field = entry.get("type");
    let id = field.as_ref().map_or(Some(name.to_owned()), Field::text)?;
    let kind = Kind::find(&id);
    if kind.is_none() {
        let likeness = |kind: &&Kind| (strsim::jaro_winkler(shown(&id), &kind.id) * 1e6) as u32;
        let nearest = Kind::all().iter().max_by_key(likeness)?;
        let message = format!(
            "`{}` is not a known type of provider; did you mean `{}`? For any server with \
             OpenAI's API, write `type: openai-compat` and a `base_url`",
            shown(&id),
            nearest.id,
        );
        field.map_or_else(|| entry.error(&message), |field| field.error(&message));
    }
    kind
}

fn dialects(field: &Field<'_>) -> Vec<Dialect> {
    let items = field.items();
    if items.is_empty() && !field.is_blank() {
        field.error("must name at least one of chat, responses and messages");
    }
    items.iter().filter_map(Field::parse).collect()
}

/// Reads every field even without a `kind`, so that their errors are reported too.
fn account(kind: Option<&Kind>, entry: &Section<'_>) -> Option<Account> {
    let key = api_key(kind, entry);
    let headers = entry.section("headers", headers);
    let trust =
        (entry.get("ca_file")).and_then(|field| field.check(Trust::from_pem(&field.file()?)));
    let timeouts = entry.section("timeouts", timeouts);
    let version_path = entry.get("version_path").and_then(|f| version_path(&f));
    let given_url = entry.get("base_url").map(|field| field.parse::<BaseUrl>());

    let kind = kind?;
    let base_url = match (given_url, &kind.base_url) {
        (Some(_), _) if kind.is_echo() => {
            entry.error("`echo` is inside the gateway, and takes no `base_url`");
            return None;
        }
        (None, _) if kind.is_echo() => return None,
        (Some(given), _) => given?,
        (None, Some(usual)) => usual.parse().ok()?,
        (None, None) => {
            entry.error("needs a `base_url`");
            return None;
        }
    };
    let base_url = base_url.with_version(version_path.as_ref().unwrap_or(&kind.version_path));
    let client = Arc::new(Client::new(base_url, Connector::new(trust), timeouts));
    (key.is_some() || !kind.needs_key).then(|| Account::new(kind, client, key.as_deref(), headers))
}

/// A missing key is no error, so that one file can serve people who each have some of the keys.
fn api_key(kind: Option<&Kind>, entry: &Section<'_>) -> Option<String> {
    let needs_key = kind.is_some_and(|kind| kind.needs_key);
    let consequence = if needs_key {
        "so its requests will get 503"
    } else {
        "so none is sent"
    };
    let field = entry.get("api_key");
    match field.as_ref().map(|field| (field, field.lenient_text())) {
        Some((field, Ok(Some(key)))) => return field.check(Account::check_key(&key).map(|()| key)),
        Some((field, Err(unset @ env::Error::Unset(_)))) => {
            field.warn(format_args!("{unset}, {consequence}"));
        }
        Some((field, Err(error))) => field.error(error),
        _ if needs_key => entry.warn(format_args!("has no `api_key`, {consequence}")),
        _ => {}
    }
    None
}

fn headers(section: &Section<'_>) -> HeaderMap {
    const MOST: usize = 64;
    let mut headers = HeaderMap::new();
    for (name, field) in section.all() {
        let header = field
            .text()
            .map(|value| Account::custom_header(name, &value));
        match header.and_then(|header| field.check(header)) {
            Some(_) if headers.len() == MOST => field.error("is over the limit of 64 headers"),
            Some((name, _)) if headers.contains_key(&name) => field.error("is given twice"),
            Some((name, value)) => drop(headers.insert(name, value)),
            None => {}
        }
    }
    headers
}

fn timeouts(section: &Section<'_>) -> Timeouts {
    let seconds = |name| section.get(name)?.timeout();
    let default = Timeouts::default();
    Timeouts {
        connect: seconds("connect_seconds").unwrap_or(default.connect),
        first_byte: seconds("first_byte_seconds").unwrap_or(default.first_byte),
        idle: seconds("idle_seconds").unwrap_or(default.idle),
    }
}

/// Empty means that nothing is appended.
fn version_path(field: &Field<'_>) -> Option<String> {
    let path = field.check(field.lenient_text())?.unwrap_or_default();
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_./".contains(c);
    let is_valid = path.len() <= 256 && path.chars().all(is_plain);
    field.check(is_valid.then_some(path).ok_or("must be a path such as v1"))
}
