//! Finds the probe for a provider that nobody has looked at yet.

use http::StatusCode;

use super::control::wrong_key_like;
use super::prober::{Observation, Prober, Question};
use super::{Probe, ProbeSettings, Reason, Status, Subject, Verdict, classifier};
use crate::providers::{Login, ProviderSpec};

pub struct Audit {
    /// A line for each request that was made.
    pub seen: Vec<String>,
    /// `None` where the answers allow no conclusion, so that it is worth trying again.
    pub probe: Option<Probe>,
    /// On the key that was given.
    pub verdict: Verdict,
}

/// `None` if the site has no base URL.
pub async fn audit(site: &ProviderSpec, key: &str, settings: ProbeSettings) -> Option<Audit> {
    let subject = Subject {
        site,
        login: &Login::default(),
        organization: None,
    };
    let (prober, mut seen) = (Prober::new(subject, None)?, Vec::new());
    let timed = tokio::time::timeout(settings.timeout, run(&prober, key, &mut seen)).await;
    let (probe, verdict) = timed.unwrap_or_else(|_| (None, Verdict::timed_out(settings.timeout)));
    Some(Audit {
        seen,
        probe,
        verdict,
    })
}

/// The wrong key goes first, so a rejection of it is the control too. `seen` is the caller's, so
/// that it outlasts a time-out.
pub(super) async fn run(
    prober: &Prober<'_>,
    key: &str,
    seen: &mut Vec<String>,
) -> (Option<Probe>, Verdict) {
    let wrong_key = wrong_key_like(key);
    let (mut question, mut probe) = (
        Question::get("/models", classifier::auth_gated),
        Probe::AuthGated,
    );
    let mut control = ask(prober, &question, &wrong_key, "a wrong key", seen).await;
    if control.code == Some(StatusCode::OK) {
        (question, probe) = (Question::malformed_chat(), Probe::ChatMalformed);
        control = ask(prober, &question, &wrong_key, "a wrong key", seen).await;
    }

    if control.verdict.status() == Status::Invalid {
        let real = ask(prober, &question, key, "the given key", seen).await;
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
    }
}

fn is_passing_trouble(code: StatusCode) -> bool {
    code == StatusCode::TOO_MANY_REQUESTS || code.is_server_error()
}

/// Notes the request before it is made, since the answer may never come.
async fn ask(
    prober: &Prober<'_>,
    question: &Question<'_>,
    key: &str,
    which_key: &str,
    seen: &mut Vec<String>,
) -> Observation {
    let request = format!("{} {} with {which_key}", question.method(), question.path);
    seen.push(format!("{request}: no answer"));
    let observation = prober.ask(question, key).await;
    if let Some((line, code)) = seen.last_mut().zip(observation.code) {
        *line = format!("{request}: {code}");
    }
    observation
}
