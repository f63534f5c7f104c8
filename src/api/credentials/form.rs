//! Everything that a request can say about a credential, and the checks on it.

use std::collections::BTreeMap;
use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::api::AdminError;
use crate::api::access::{Ownership, Session};
use crate::api::error::Named;
use crate::api::input::{self, Body, yes};
use crate::http_client::BaseUrl;
use crate::limits::Limits;
use crate::providers::{
    Cloud, Credential, Login, MAX_CUSTOM_HEADERS, Secrets, ServiceAccount, check_header,
    check_header_value,
};
use crate::secret::shown;
use crate::types::UnixMicros;

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ModelCredentialForm {
    pub scope: Ownership,
    pub organization_id: Option<String>,
    /// An id or a slug from `/api/model-providers`.
    pub provider_id: String,
    pub name: String,
    pub description: Option<String>,
    pub api_key: Option<String>,
    /// Only a system token may set it.
    pub aws_role_arn: Option<String>,
    pub aws_region: Option<String>,
    /// The text of Google's key file.
    pub service_account_json: Option<String>,
    /// Vertex's.
    pub location: Option<String>,
    pub custom_headers: Option<BTreeMap<String, String>>,
    /// Only a system token may set it, and a change must come with every secret again.
    pub base_url: Option<String>,
    /// Sent as `OpenAI-Organization`.
    pub provider_organization: Option<String>,
    #[schema(value_type = Option<u64>, minimum = 1)]
    pub requests_per_minute: Option<NonZeroU64>,
    #[schema(value_type = Option<u64>, minimum = 1)]
    pub tokens_per_minute: Option<NonZeroU64>,
    #[schema(value_type = Option<u64>, minimum = 1)]
    pub tokens_per_day: Option<NonZeroU64>,
    #[serde(default = "yes")]
    pub is_active: bool,
}

impl ModelCredentialForm {
    pub fn of(credential: &Credential) -> Self {
        let Credential { login, limits, .. } = credential.clone();
        Self {
            scope: Ownership::of(credential.organization_id),
            organization_id: credential.organization_id.map(|id| id.to_string()),
            provider_id: credential.provider.clone(),
            name: credential.name.clone(),
            description: credential.description.clone(),
            api_key: login.secrets.api_key,
            aws_role_arn: login.aws_role_arn,
            aws_region: login.aws_region,
            service_account_json: login.secrets.service_account_json,
            location: login.location,
            custom_headers: Some(login.secrets.custom_headers),
            base_url: login.base_url,
            provider_organization: login.provider_organization,
            requests_per_minute: limits.requests_per_minute,
            tokens_per_minute: limits.tokens_per_minute,
            tokens_per_day: limits.tokens_per_day,
            is_active: credential.is_active,
        }
    }

    /// `body` tells which fields the request gave. The owner and provider are `old`'s.
    pub fn applied_to(
        self,
        old: &Credential,
        session: &Session,
        body: &Body,
    ) -> Result<Credential, AdminError> {
        let login = self.login()?;
        check_change(&old.login, &login, session, body)?;
        let site = session.gateway.snapshot().provider_spec(&old.provider);
        check_cloud_login(
            &old.login,
            &login,
            site.and_then(|site| site.provider_type.cloud),
        )?;
        Ok(Credential {
            name: input::name(&self.name)?,
            description: input::description(self.description)?,
            is_active: self.is_active,
            limits: Limits {
                requests_per_minute: self.requests_per_minute,
                tokens_per_minute: self.tokens_per_minute,
                tokens_per_day: self.tokens_per_day,
                max_concurrent: None,
            },
            last_test: old.last_test.clone().filter(|_| login == old.login),
            login,
            updated_at: UnixMicros::now(),
            ..old.clone()
        })
    }

    fn login(&self) -> Result<Login, AdminError> {
        let as_header = |text: &str| check_header_value(text).map(drop);
        let as_url = |text: &str| text.parse::<BaseUrl>().map(drop);
        let as_key_file = |text: &str| {
            ServiceAccount::parse(text)
                .map(drop)
                .ok_or(ServiceAccount::ADVICE)
        };
        Ok(Login {
            base_url: checked("baseUrl", &self.base_url, as_url)?,
            provider_organization: checked(
                "providerOrganization",
                &self.provider_organization,
                as_header,
            )?,
            aws_role_arn: checked("awsRoleArn", &self.aws_role_arn, Login::check_role_arn)?,
            aws_region: checked("awsRegion", &self.aws_region, Login::check_region)?,
            location: checked("location", &self.location, Login::check_region)?,
            secrets: Secrets {
                api_key: checked("apiKey", &self.api_key, as_header)?,
                service_account_json: checked(
                    "serviceAccountJson",
                    &self.service_account_json,
                    as_key_file,
                )?,
                custom_headers: self.headers()?,
            },
        })
    }

    fn headers(&self) -> Result<BTreeMap<String, String>, AdminError> {
        let mut headers = BTreeMap::new();
        for (name, value) in self.custom_headers.iter().flatten() {
            let field = format!("customHeaders.{}", shown(name));
            let (name, _) = check_header(name, value.trim()).named(&field)?;
            if headers
                .insert(name.to_string(), value.trim().to_owned())
                .is_some()
            {
                return Err(AdminError::field(&field, "is given twice"));
            }
        }
        let complaint = format!("can have at most {MAX_CUSTOM_HEADERS} headers");
        let fits = headers.len() <= MAX_CUSTOM_HEADERS;
        fits.then_some(headers)
            .ok_or(complaint)
            .named("customHeaders")
    }
}

/// A pasted value, without the space around it.
fn checked(
    field: &str,
    text: &Option<String>,
    check: impl Fn(&str) -> Result<(), &'static str>,
) -> Result<Option<String>, AdminError> {
    let text = text.as_deref().map(str::trim);
    text.map(&check).transpose().named(field)?;
    Ok(text.map(str::to_owned))
}

/// `cloud` is the provider's. What is stored already passes, so that its record can be changed.
fn check_cloud_login(old: &Login, new: &Login, cloud: Option<Cloud>) -> Result<(), AdminError> {
    let has_new_role = new.aws_role_arn.is_some() && new.aws_role_arn != old.aws_role_arn;
    if has_new_role && cloud != Some(Cloud::Aws) {
        return Err(AdminError::field(
            "awsRoleArn",
            "is only for a provider of the type `bedrock`",
        ));
    }
    let key_file = (new.secrets.service_account_json.as_deref())
        .filter(|&new| Some(new) != old.secrets.service_account_json.as_deref());
    let complaint = match key_file.and_then(ServiceAccount::parse) {
        Some(_) if cloud != Some(Cloud::Google) => {
            "is only for a provider of the type `vertexai` or `gemini`"
        }
        Some(account) if !account.is_complete() => {
            "must have a `client_email` and a `private_key`, as Google's key file does"
        }
        _ => return Ok(()),
    };
    Err(AdminError::field("serviceAccountJson", complaint))
}

/// Without these rules the API would hand stored keys to any host, or the operator's role to any
/// tenant.
fn check_change(
    old: &Login,
    new: &Login,
    session: &Session,
    body: &Body,
) -> Result<(), AdminError> {
    if new.aws_role_arn != old.aws_role_arn {
        session.require_system("set `awsRoleArn`")?;
    }
    let key_file = &new.secrets.service_account_json;
    let account = key_file.as_deref().and_then(ServiceAccount::parse);
    if *key_file != old.secrets.service_account_json
        && account.is_some_and(|account| !account.asks_google())
        && !session.token.is_system()
    {
        return Err(AdminError::field(
            "serviceAccountJson",
            "must have Google's own `token_uri`",
        ));
    }
    if new.base_url == old.base_url {
        return Ok(());
    }
    session.require_system("set `baseUrl`")?;
    let secrets = [
        ("apiKey", old.secrets.api_key.is_some()),
        (
            "serviceAccountJson",
            old.secrets.service_account_json.is_some(),
        ),
        ("customHeaders", !old.secrets.custom_headers.is_empty()),
    ];
    match secrets
        .into_iter()
        .find(|&(field, is_stored)| is_stored && !body.has(field))
    {
        Some((field, _)) => Err(AdminError::field(
            field,
            "must be sent again when `baseUrl` changes",
        )),
        None => Ok(()),
    }
}
