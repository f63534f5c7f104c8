//! The `metrics`, `logging` and `tracing` sections.

use tracing::level_filters::LevelFilter;

use super::Address;
use super::field::{Field, Section};
use crate::telemetry::log::LogSettings;

/// Whether metrics are served, and where if not on the main listener.
pub fn metrics(section: &Section<'_>) -> (bool, Option<Address>) {
    let is_enabled = section.flag("enabled").unwrap_or(true);
    (is_enabled, section.parse("listen").filter(|_| is_enabled))
}

pub fn logging(file: &Section<'_>) -> LogSettings {
    let message_preview = file.section("tracing", |tracing| {
        tracing.refuse_unbuilt(&["otlp_endpoint"]);
        let length = tracing.get("max_content_length");
        let length = length.and_then(|f| f.number(0..=1 << 20)).unwrap_or(200);
        (tracing.flag("enabled") == Some(true)).then_some(length)
    });
    let default = LogSettings::default();
    file.section("logging", |logging| LogSettings {
        level: (logging.get("level").and_then(|f| level(&f))).unwrap_or(default.level),
        format: logging.parse("format").unwrap_or(default.format),
        access: logging.flag("access").unwrap_or(default.access),
        message_preview,
    })
}

fn level(field: &Field<'_>) -> Option<LevelFilter> {
    let level = field.text()?.to_lowercase().replace("warning", "warn");
    let advice = "must be off, error, warn, info, debug or trace";
    field.check(level.parse().map_err(|_| advice))
}
