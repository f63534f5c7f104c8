//! The `admin` section.

use std::collections::HashSet;

use super::field::{Field, Section};
use super::keys::{STRONG_LENGTH, Secrets, unique_name};

const SCOPES: [&str; 2] = ["ai-gateway:read", "ai-gateway:write"];

pub fn read(admin: &Section<'_>, secrets: &mut Secrets) {
    admin.refuse_unbuilt(&["listen"]);
    let mut names = HashSet::new();
    for item in admin.get("tokens").iter().flat_map(Field::items) {
        item.entry(|entry| {
            let name = unique_name(entry, &mut names).unwrap_or_default();
            secrets.read(entry, &name, ["token", "token_sha256"], inspect_token);
            for scope in entry.get("scopes").iter().flat_map(Field::items) {
                if scope.text().is_some_and(|s| !SCOPES.contains(&s.as_str())) {
                    scope.error("must be ai-gateway:read or ai-gateway:write");
                }
            }
            if let Some(organization) = entry.get("organization").filter(|f| !f.is_blank()) {
                organization.text();
            }
        });
    }
}

fn inspect_token(field: &Field<'_>, token: &str) {
    if token.chars().count() < STRONG_LENGTH {
        field.error("must have at least 24 characters; `llm-gateway genkey --admin` makes one");
    }
}
