//! Signed requests to AWS, and roles.

use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{SignableBody, SignableRequest, SigningSettings, sign};
use aws_sigv4::sign::v4::SigningParams;
use http::{HeaderMap, HeaderValue, Method, Uri};
use uuid::Uuid;

pub use super::aws_identity::own_identity;
use super::aws_identity::variable;
use super::{CloudError, form, form_headers};
use crate::http_client::{BaseUrl, BufferedResponse, Connector, HttpClient};
use crate::providers::Login;

pub(super) const SESSION_NAME: &str = "llm-gateway";
pub(super) const STS_VERSION: (&str, &str) = ("Version", "2011-06-15");

/// A service in a region, or wherever AWS's usual variables point it.
pub fn url(service: &str, region: &str) -> String {
    let suffix = if region.starts_with("cn-") { ".cn" } else { "" };
    variable(&format!(
        "AWS_ENDPOINT_URL_{}",
        service.to_uppercase().replace('-', "_")
    ))
    .or_else(|| variable("AWS_ENDPOINT_URL"))
    .unwrap_or_else(|| format!("https://{service}.{region}.amazonaws.com{suffix}"))
}

pub fn endpoint(
    service: &str,
    region: &str,
    connector: &Connector,
) -> Result<HttpClient, CloudError> {
    HttpClient::at(&url(service, region), connector)
        .ok_or(CloudError::NoIdentity("AWS_ENDPOINT_URL is not a URL"))
}

pub fn own_region() -> Option<String> {
    let region = variable("AWS_REGION").or_else(|| variable("AWS_DEFAULT_REGION"));
    region.filter(|region| Login::check_region(region).is_ok())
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

pub(super) fn credentials_in(answer: &BufferedResponse) -> Option<Credentials> {
    let field = |name| element(&answer.text, name).filter(|_| answer.status == 200);
    Some(credentials(
        field("AccessKeyId")?,
        field("SecretAccessKey")?,
        Some(field("SessionToken")?),
        field("Expiration"),
    ))
}

pub(super) fn credentials(
    id: &str,
    secret: &str,
    token: Option<&str>,
    expiry: Option<&str>,
) -> Credentials {
    let seconds = expiry.and_then(|at| {
        at.parse::<jiff::Timestamp>()
            .ok()?
            .as_second()
            .try_into()
            .ok()
    });
    let expiry = seconds.map(|seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds));
    Credentials::new(id, secret, token.map(str::to_owned), expiry, SESSION_NAME)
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
        client: &HttpClient,
        identity: &Credentials,
    ) -> Result<BufferedResponse, CloudError> {
        let (method, mut headers) = match self.form {
            Some(_) => (Method::POST, form_headers()),
            None => (Method::GET, HeaderMap::new()),
        };
        let (target, body) = (
            client.base_url().target(self.path, None),
            self.form.unwrap_or_default(),
        );
        let request = Unsigned {
            method: &method,
            base_url: client.base_url(),
            target: &target,
            body: body.as_bytes(),
        };
        request.sign(identity, [self.service, self.region], &mut headers)?;
        Ok(client.fetch(method, target, headers, body).await?)
    }
}

/// What a signature covers, beside the headers.
pub struct Unsigned<'a> {
    pub method: &'a Method,
    pub base_url: &'a BaseUrl,
    pub target: &'a Uri,
    pub body: &'a [u8],
}

impl Unsigned<'_> {
    pub(super) fn sign(
        &self,
        identity: &Credentials,
        [service, region]: [&str; 2],
        headers: &mut HeaderMap,
    ) -> Result<(), CloudError> {
        const CANNOT_SIGN: CloudError =
            CloudError::NoIdentity("the AWS credentials can't sign a request");
        let identity = identity.clone().into();
        let parameters = SigningParams::builder()
            .identity(&identity)
            .region(region)
            .name(service)
            .time(SystemTime::now())
            .settings(SigningSettings::default())
            .build();
        let origin = self.base_url.origin().to_string();
        let request = SignableRequest::new(
            self.method.as_str(),
            format!("{}{}", origin.trim_end_matches('/'), self.target),
            (headers.iter())
                .filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?))),
            SignableBody::Bytes(self.body),
        );
        let signed = (request.ok().zip(parameters.ok()))
            .and_then(|(request, parameters)| sign(request, &parameters.into()).ok());
        let (added, _) = signed.ok_or(CANNOT_SIGN)?.into_parts().0.into_parts();
        for header in added {
            let mut value = HeaderValue::from_str(header.value()).or(Err(CANNOT_SIGN))?;
            value.set_sensitive(true);
            headers.insert(header.name(), value);
        }
        Ok(())
    }
}
