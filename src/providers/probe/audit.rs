//! Finds the probe for a provider that nobody has looked at yet.

use http::StatusCode;

use super::control::wrong_key_like;
use super::prober::{Observation, Prober, Question};
use super::{Probe, ProbeSettings, Reason, Status, Verdict, classifier};
use crate::providers::{Login, Site};

pub struct Audit {
    /// A line for each request that was made.
    pub seen: Vec<String>,
    /// `None` where the answers allow no conclusion, so that it is worth trying again.
    pub probe: Option<Probe>,
    /// On the key that was given.
    pub verdict: Verdict,
}

/// `None` if the site has no base URL.
pub async fn audit(site: &Site, key: &str, settings: ProbeSettings) -> Option<Audit> {
    let login = Login::default();
    let prober = Prober::new(site, &login, None)?;
    let timed = tokio::time::timeout(settings.timeout, run(&prober, key)).await;
    Some(timed.unwrap_or_else(|_| Audit {
        seen: Vec::new(),
        probe: None,
        verdict: Verdict::timed_out(settings.timeout),
    }))
}

/// The wrong key goes first, so a rejection of it is the control too.
pub(super) async fn run(prober: &Prober<'_>, key: &str) -> Audit {
    let wrong_key = wrong_key_like(key);
    let (mut question, mut probe) = (
        Question::get("/models", classifier::auth_gated),
        Probe::AuthGated,
    );
    let mut seen = Vec::new();
    let mut control = prober.ask(&question, &wrong_key).await;
    seen.push(describe(&question, "a wrong key", &control));
    if control.code == Some(StatusCode::OK) {
        (question, probe) = (Question::malformed_chat(), Probe::ChatMalformed);
        control = prober.ask(&question, &wrong_key).await;
        seen.push(describe(&question, "a wrong key", &control));
    }

    let (probe, verdict) = if control.verdict.status() == Status::Invalid {
        let real = prober.ask(&question, key).await;
        seen.push(describe(&question, "the given key", &real));
        let found = match real.verdict.status() {
            _ if probe == Probe::AuthGated => Some(probe),
            Status::Verified => Some(probe),
            Status::Invalid => None,
            Status::Unverified => Some(Probe::None),
        };
        (found, real.verdict)
    } else if control.code.is_none_or(is_passing_trouble) {
        (None, control.verdict)
    } else {
        let why = "the provider rejected a wrong key on none of the requests that cost nothing";
        (Some(Probe::None), Verdict::new(Reason::NoProbe, why))
    };
    Audit {
        seen,
        probe,
        verdict,
    }
}

fn is_passing_trouble(code: StatusCode) -> bool {
    code == StatusCode::TOO_MANY_REQUESTS || code.is_server_error()
}

fn describe(question: &Question<'_>, key: &str, observation: &Observation) -> String {
    let outcome = (observation.code).map_or("no answer".to_owned(), |code| code.to_string());
    format!(
        "{} {} with {key}: {outcome}",
        question.method(),
        question.path
    )
}
