//! The validations that are more than a probe: a real message, a role, a token exchange.

use serde_json::json;

use super::prober::{Prober, Question, judge};
use super::{Depth, ProbeSettings, Reason, Status, Subject, Verdict, classifier, judge_prefix};
use crate::providers::Cloud;
use crate::providers::cloud::{CloudError, ServiceAccount, aws};

/// `None` where the usual probe applies.
pub async fn validate(
    subject: &Subject<'_>,
    depth: Depth,
    settings: ProbeSettings,
) -> Option<Verdict> {
    let Subject { site, login, .. } = *subject;
    let (kind, key) = (site.identity(), login.secrets.api_key.as_deref());
    if let Some(json) = &login.secrets.service_account_json
        && kind.cloud == Some(Cloud::Google)
        && (kind.id == "vertexai" || key.is_none())
    {
        let exchanged = async { ServiceAccount::read(json)?.exchange(&site.connector).await };
        let accepted = Verdict::new(Reason::Accepted, "Google issued a token for it");
        return Some(exchanged.await.map_or_else(Verdict::from, |_| accepted));
    }
    if depth == Depth::Free {
        return None;
    }
    if kind.cloud == Some(Cloud::Aws) {
        let verdict = bedrock(subject, login.aws_region.as_ref()?, settings).await;
        return Some(verdict.unwrap_or_else(Verdict::from));
    }
    let message = json!({
        "model": kind.cheapest_model.as_ref()?,
        "max_tokens": 1,
        "messages": [{"role": "user", "content": "Hi"}],
    });
    let question = Question {
        body: Some(message.to_string()),
        ..Question::get("/messages", classifier::auth_gated)
    };
    let prober = Prober::new(*subject, None)?;
    Some(prober.prove(&question, key?, settings.control).await)
}

async fn bedrock(
    subject: &Subject<'_>,
    region: &str,
    settings: ProbeSettings,
) -> Result<Verdict, CloudError> {
    const LIST_MODELS: &str = "/foundation-models";
    let Subject {
        site,
        login,
        organization,
    } = *subject;
    let client = match site.client_for(login) {
        Some(client) => client,
        None => aws::endpoint("bedrock", region, &site.connector)?.into(),
    };
    let identity = match (&login.aws_role_arn, &login.secrets.api_key) {
        (Some(role), _) => aws::assume_role(role, organization, region, &site.connector).await?,
        (None, Some(key)) => {
            let form = judge_prefix(key, &site.identity().key_prefixes);
            let prober = Prober::new(*subject, Some(client));
            let question = Question::get(LIST_MODELS, classifier::auth_gated);
            return Ok(match prober.filter(|_| form.status() != Status::Invalid) {
                Some(prober) => prober.prove(&question, key, settings.control).await,
                None => form,
            });
        }
        (None, None) if organization.is_none() => {
            aws::own_identity(region, &site.connector).await?
        }
        (None, None) => {
            let why = "an organization's credential needs an API key or a role";
            return Ok(Verdict::new(Reason::NoProbe, why));
        }
    };
    let request = aws::SignedRequest {
        service: "bedrock",
        region,
        path: LIST_MODELS,
        form: None,
    };
    let answer = request.send(&client, &identity).await?;
    Ok(judge(site.provider_type, &answer, classifier::auth_gated))
}

impl From<CloudError> for Verdict {
    fn from(error: CloudError) -> Self {
        match error {
            CloudError::Unreachable(failure) => failure.into(),
            CloudError::Malformed(why) => Self::new(Reason::Malformed, why),
            CloudError::NoIdentity(why) => Self::new(Reason::NoCloudIdentity, why),
            CloudError::Refused(code) => Self::of_answer(Status::Invalid, code),
            CloudError::Unclear(code) => Self::of_answer(Status::Unverified, code),
        }
    }
}
