//! The process's log: which `tracing` events it takes, and in what form.

use std::fmt::{self, Write};
use std::sync::{Arc, LazyLock};

use arc_swap::ArcSwap;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::{Layer, Registry};

pub use super::writer::flush;

use super::line::{Line, LogFormat};
use super::{RequestId, writer};

#[derive(Clone, Copy)]
pub struct LogSettings {
    pub level: LevelFilter,
    pub format: LogFormat,
    /// Whether each request gets a line, whatever the level.
    pub access: bool,
    /// How many characters of each message to log, if any.
    pub message_preview: Option<usize>,
}

impl Default for LogSettings {
    fn default() -> Self {
        Self {
            level: LevelFilter::INFO,
            format: LogFormat::Text,
            access: true,
            message_preview: None,
        }
    }
}

#[derive(Default)]
struct Active {
    targets: Targets,
    format: LogFormat,
}

static ACTIVE: LazyLock<ArcSwap<Active>> = LazyLock::new(ArcSwap::default);

/// Starts the log, or changes its settings. `RUST_LOG` wins over their level.
pub fn configure(settings: LogSettings) {
    let from_environment = std::env::var("RUST_LOG").ok().filter(|v| !v.is_empty());
    let targets = (from_environment.and_then(|directives| directives.parse().ok()))
        .unwrap_or_else(|| Targets::new().with_default(settings.level));
    let format = settings.format;
    ACTIVE.store(Arc::new(Active { targets, format }));
    if tracing::subscriber::set_global_default(Registry::default().with(ToStderr)).is_err() {
        tracing::callsite::rebuild_interest_cache();
    }
}

/// For a line that most requests write. It spares them the copies that an event makes.
pub fn info(message: fmt::Arguments<'_>, request: RequestId) {
    if tracing::enabled!(Level::INFO) {
        let mut text = String::with_capacity(256);
        let _ = text.write_fmt(message);
        write(Level::INFO, &text, |line| {
            line.word("request_id", request.as_str())
        });
    }
}

/// Writes a line whatever the level.
pub(super) fn write(level: Level, message: &str, add_fields: impl FnOnce(&mut Line<'_>)) {
    let format = ACTIVE.load().format;
    writer::append(|out| add_fields(&mut Line::start(out, format, level, message)));
}

struct ToStderr;

impl<S: Subscriber> Layer<S> for ToStderr {
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        // Libraries trace frames and queries, which hold keys and prompts.
        let is_safe = metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
            || *metadata.level() <= Level::WARN;
        let targets = &ACTIVE.load().targets;
        !metadata.is_span() && is_safe && targets.would_enable(metadata.target(), metadata.level())
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut fields = Fields::default();
        event.record(&mut fields);
        write(*event.metadata().level(), &fields.message, |line| {
            for (name, value) in &fields.others {
                line.text(name, value);
            }
        });
    }
}

#[derive(Default)]
struct Fields {
    message: String,
    others: Vec<(&'static str, String)>,
}

impl Visit for Fields {
    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "message" => self.message = value.to_owned(),
            name => self.others.push((name, value.to_owned())),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}
