//! Validates a login by probing its provider.
//!
//! "Verified" means that the provider's response depended on the key, and "invalid" that the
//! provider rejected it. Anything else is "unverified", which is not a failure.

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
pub use verdict::{ProbeVerdict, Reason, Status};

use super::{ProviderLogin, ProviderSpec};
use prober::{ProbeRequest, Prober};

/// How a provider's keys are checked.
#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Probe {
    AuthGated,
    ChatMalformed,
    Google,
    Zai,
    /// Sends no request, and checks only the key's prefix.
    Prefix,
    /// Runs the audit on each validation to find a probe that works.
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

    /// The config can't choose `prefix`, since only the catalog lists prefixes.
    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let probe: Result<_, serde::de::value::Error> = Self::deserialize(name.into_deserializer());
        (probe.ok().filter(|probe| *probe != Self::Prefix))
            .ok_or("must be auto, auth_gated, chat_malformed, google, zai or none")
    }
}

#[derive(Clone, Copy)]
pub struct ProbeSettings {
    /// Whether an accepted key is followed by a control request with a wrong key, which must be
    /// rejected.
    pub control: bool,
    /// Bounds a whole validation.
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
pub enum ProbeDepth {
    /// Never costs tokens.
    Free,
    /// May cost a token, or assume a role.
    Deep,
}

/// The login to validate, and the provider that it is for.
#[derive(Clone, Copy)]
pub struct ProbeSubject<'a> {
    pub spec: &'a ProviderSpec,
    pub login: &'a ProviderLogin,
    /// The login's owner, or `None` for the system.
    pub organization: Option<Uuid>,
}

pub async fn validate(
    subject: ProbeSubject<'_>,
    depth: ProbeDepth,
    settings: ProbeSettings,
) -> ProbeVerdict {
    let validating = async {
        match deep::validate(&subject, depth, settings).await {
            Some(verdict) => verdict,
            None => validate_key(&subject, settings).await,
        }
    };
    let timed = tokio::time::timeout(settings.timeout, validating).await;
    timed.unwrap_or_else(|_| ProbeVerdict::timed_out(settings.timeout))
}

async fn validate_key(subject: &ProbeSubject<'_>, settings: ProbeSettings) -> ProbeVerdict {
    let row = subject.spec.catalog_row();
    let probe = subject.spec.probe.unwrap_or(row.probe);
    let key = subject.login.secrets.api_key.as_deref();
    let (Some(key), false) = (key, probe == Probe::None) else {
        let detail = match probe {
            Probe::None => "this provider has no request that would prove a key",
            _ => "there is no API key to try",
        };
        return ProbeVerdict::new(Reason::NoProbe, detail);
    };
    if probe == Probe::Prefix {
        return check_prefix(key, &row.key_prefixes);
    }
    let Some(prober) = Prober::new(*subject, None) else {
        return ProbeVerdict::new(Reason::NoProbe, "the provider has no base URL");
    };
    match ProbeRequest::for_probe(probe, row) {
        Some(request) => prober.verify(&request, key, settings.control).await,
        None => audit::run(&prober, key, &mut Vec::new()).await.1,
    }
}

/// A matching prefix proves nothing, so this never returns "verified".
fn check_prefix(key: &str, prefixes: &[String]) -> ProbeVerdict {
    if prefixes.iter().any(|prefix| key.starts_with(prefix)) {
        let detail = "the key has the right form, and nothing more can be checked";
        return ProbeVerdict::new(Reason::FormatOnly, detail);
    }
    let detail = format!("this provider's keys start with {}", prefixes.join(" or "));
    ProbeVerdict::new(Reason::WrongPrefix, detail)
}
