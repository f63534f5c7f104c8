//! Signed requests to AWS, and roles.

use std::time::SystemTime;

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{SignableBody, SignableRequest, SigningSettings, sign};
use aws_sigv4::sign::v4::SigningParams;
use http::{HeaderMap, HeaderValue, Method};
use uuid::Uuid;

pub use super::aws_identity::own_identity;
use super::aws_identity::variable;
use super::{CloudError, form, form_headers};
use crate::upstream::{Client, Connector, Fetched};

pub(super) const SESSION_NAME: &str = "llm-gateway";
pub(super) const STS_VERSION: (&str, &str) = ("Version", "2011-06-15");

/// A service in a region, or wherever AWS's usual variables point it.
pub fn endpoint(service: &str, region: &str, connector: &Connector) -> Result<Client, CloudError> {
    let suffix = if region.starts_with("cn-") { ".cn" } else { "" };
    let url = variable(&format!("AWS_ENDPOINT_URL_{}", service.to_uppercase()))
        .or_else(|| variable("AWS_ENDPOINT_URL"))
        .unwrap_or_else(|| format!("https://{service}.{region}.amazonaws.com{suffix}"));
    Client::at(&url, connector).ok_or(CloudError::NoIdentity("AWS_ENDPOINT_URL is not a URL"))
}

/// An organization's id goes along as `ExternalId`, so that a role can trust one tenant alone.
pub async fn assume_role(
    role_arn: &str,
    organization: Option<Uuid>,
    region: &str,
    connector: &Connector,
) -> Result<Credentials, CloudError> {
    let external_id = organization.map(|id| id.to_string());
    let mut fields = vec![
        ("Action", "AssumeRole"),
        STS_VERSION,
        ("RoleArn", role_arn),
        ("RoleSessionName", SESSION_NAME),
    ];
    fields.extend(external_id.as_deref().map(|id| ("ExternalId", id)));
    let request = SignedRequest {
        service: "sts",
        region,
        path: "/",
        form: Some(form(&fields)),
    };
    let identity = own_identity(region, connector).await?;
    let answer = request
        .send(&endpoint("sts", region, connector)?, &identity)
        .await?;
    credentials_in(&answer).ok_or(match element(&answer.text, "Code") {
        Some("AccessDenied") => CloudError::Refused(answer.status),
        Some("InvalidClientTokenId" | "SignatureDoesNotMatch" | "ExpiredToken") => {
            CloudError::NoIdentity("AWS rejected the gateway's own credentials")
        }
        _ => CloudError::Unclear(answer.status),
    })
}

pub(super) fn credentials_in(answer: &Fetched) -> Option<Credentials> {
    let field = |name| element(&answer.text, name).filter(|_| answer.status == 200);
    Some(credentials(
        field("AccessKeyId")?,
        field("SecretAccessKey")?,
        Some(field("SessionToken")?),
    ))
}

pub(super) fn credentials(id: &str, secret: &str, token: Option<&str>) -> Credentials {
    Credentials::new(id, secret, token.map(str::to_owned), None, SESSION_NAME)
}

/// The text of an XML element. Those that STS answers with hold nothing that is escaped.
fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = xml.split_once(&format!("<{name}>"))?;
    rest.split_once('<').map(|(text, _)| text.trim())
}

pub struct SignedRequest<'a> {
    pub service: &'a str,
    pub region: &'a str,
    pub path: &'a str,
    /// With one, it is a POST.
    pub form: Option<String>,
}

impl SignedRequest<'_> {
    pub async fn send(
        self,
        client: &Client,
        identity: &Credentials,
    ) -> Result<Fetched, CloudError> {
        let (method, mut headers) = match self.form {
            Some(_) => (Method::POST, form_headers()),
            None => (Method::GET, HeaderMap::new()),
        };
        (self.sign(&method, client, identity, &mut headers)).ok_or(CloudError::NoIdentity(
            "the AWS credentials can't sign a request",
        ))?;
        let target = client.base_url().target(self.path, None);
        let body = self.form.unwrap_or_default();
        Ok(client.fetch(method, target, headers, body).await?)
    }

    fn sign(
        &self,
        method: &Method,
        client: &Client,
        identity: &Credentials,
        headers: &mut HeaderMap,
    ) -> Option<()> {
        let identity = identity.clone().into();
        let parameters = SigningParams::builder()
            .identity(&identity)
            .region(self.region)
            .name(self.service)
            .time(SystemTime::now())
            .settings(SigningSettings::default())
            .build();
        let request = SignableRequest::new(
            method.as_str(),
            format!("{}{}", client.base_url(), self.path),
            (headers.iter())
                .filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?))),
            SignableBody::Bytes(self.form.as_deref().unwrap_or_default().as_bytes()),
        );
        let signed = sign(request.ok()?, &parameters.ok()?.into()).ok()?;
        let (added, _) = signed.into_parts().0.into_parts();
        for header in added {
            let mut value = HeaderValue::from_str(header.value()).ok()?;
            value.set_sensitive(true);
            headers.insert(header.name(), value);
        }
        Some(())
    }
}
