//! Finds out whether a provider accepts a login.
//!
//! "Verified" means that the provider's answer depended on the key. Whatever falls short of that
//! proof, or of a rejection, is "unverified", which is no failure.

mod audit;
mod classifier;
mod control;
mod deep;
mod prober;
mod verdict;

use std::str::FromStr;
use std::time::Duration;

use serde::Deserialize;
use serde::de::IntoDeserializer;
use uuid::Uuid;

pub use audit::audit;
pub use verdict::{Reason, Status, Verdict};

use super::{Login, ProviderSpec};
use prober::{Prober, Question};

/// How a provider's keys are checked.
#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Probe {
    AuthGated,
    ChatMalformed,
    Google,
    Zai,
    /// No request: only the start of the key is looked at.
    Prefix,
    /// The audit finds out each time.
    Auto,
    None,
}

impl Probe {
    pub fn name(self) -> &'static str {
        match self {
            Self::AuthGated => "auth_gated",
            Self::ChatMalformed => "chat_malformed",
            Self::Google => "google",
            Self::Zai => "zai",
            Self::Prefix => "prefix",
            Self::Auto => "auto",
            Self::None => "none",
        }
    }
}

impl FromStr for Probe {
    type Err = &'static str;

    /// A prefix is the catalog's to give, so the config can't ask for that probe.
    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let probe: Result<_, serde::de::value::Error> = Self::deserialize(name.into_deserializer());
        (probe.ok().filter(|probe| *probe != Self::Prefix))
            .ok_or("must be auto, auth_gated, chat_malformed, google, zai or none")
    }
}

#[derive(Clone, Copy)]
pub struct ProbeSettings {
    /// Whether a key that is accepted is followed by a wrong one, which must be rejected.
    pub control: bool,
    /// For a whole validation.
    pub timeout: Duration,
}

impl Default for ProbeSettings {
    fn default() -> Self {
        Self {
            control: true,
            timeout: Duration::from_secs(5),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// Never costs tokens.
    Free,
    /// May cost a token, or assume a role.
    Deep,
}

#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub site: &'a ProviderSpec,
    pub login: &'a Login,
    /// `None` for the system.
    pub organization: Option<Uuid>,
}

pub async fn validate(subject: Subject<'_>, depth: Depth, settings: ProbeSettings) -> Verdict {
    let validating = async {
        match deep::validate(&subject, depth, settings).await {
            Some(verdict) => verdict,
            None => validate_key(&subject, settings).await,
        }
    };
    let timed = tokio::time::timeout(settings.timeout, validating).await;
    timed.unwrap_or_else(|_| Verdict::timed_out(settings.timeout))
}

async fn validate_key(subject: &Subject<'_>, settings: ProbeSettings) -> Verdict {
    let kind = subject.site.identity();
    let probe = subject.site.probe.unwrap_or(kind.probe);
    let key = subject.login.secrets.api_key.as_deref();
    let (Some(key), false) = (key, probe == Probe::None) else {
        let why = match probe {
            Probe::None => "this provider has no request that would prove a key",
            _ => "there is no API key to try",
        };
        return Verdict::new(Reason::NoProbe, why);
    };
    if probe == Probe::Prefix {
        return judge_prefix(key, &kind.key_prefixes);
    }
    let Some(prober) = Prober::new(*subject, None) else {
        return Verdict::new(Reason::NoProbe, "the provider has no base URL");
    };
    match Question::of(probe, kind) {
        Some(question) => prober.prove(&question, key, settings.control).await,
        None => audit::run(&prober, key, &mut Vec::new()).await.1,
    }
}

/// A prefix is no proof, so this never verifies.
fn judge_prefix(key: &str, prefixes: &[String]) -> Verdict {
    if prefixes.iter().any(|prefix| key.starts_with(prefix)) {
        let why = "the key has the right form, and nothing more can be checked";
        return Verdict::new(Reason::FormatOnly, why);
    }
    let why = format!("this provider's keys start with {}", prefixes.join(" or "));
    Verdict::new(Reason::WrongPrefix, why)
}
