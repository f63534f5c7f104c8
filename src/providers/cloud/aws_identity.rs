//! The gateway's own AWS identity, from where AWS's SDKs look and in their order.

use std::fs::read_to_string;
use std::time::Duration;

use aws_credential_types::Credentials;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, Method};
use serde_json::Value;

use super::aws::{SESSION_NAME, STS_VERSION, credentials, credentials_in, endpoint};
use super::{CloudError, form, form_headers};
use crate::http_client::{Connector, HttpClient};

/// Away from AWS, nothing answers at the instance's address.
const METADATA_PATIENCE: Duration = Duration::from_secs(1);

pub async fn own_identity(region: &str, connector: &Connector) -> Result<Credentials, CloudError> {
    let found = if let Some(found) = from_environment().or_else(from_profile) {
        Some(found)
    } else if let Some(token_file) = variable("AWS_WEB_IDENTITY_TOKEN_FILE") {
        from_web_identity(&token_file, endpoint("sts", region, connector)?).await
    } else if let Some(url) = container_url() {
        from_container(&url, connector).await
    } else {
        let asking = tokio::time::timeout(METADATA_PATIENCE, from_instance(connector));
        asking.await.ok().flatten()
    };
    found.ok_or(CloudError::NoIdentity(
        "the gateway found no AWS credentials of its own",
    ))
}

pub(super) fn variable(name: &str) -> Option<String> {
    let value = std::env::var(name).ok()?;
    Some(value.trim().to_owned()).filter(|value| !value.is_empty())
}

fn from_environment() -> Option<Credentials> {
    Some(credentials(
        &variable("AWS_ACCESS_KEY_ID")?,
        &variable("AWS_SECRET_ACCESS_KEY")?,
        variable("AWS_SESSION_TOKEN").as_deref(),
        None,
    ))
}

fn from_profile() -> Option<Credentials> {
    let path = variable("AWS_SHARED_CREDENTIALS_FILE")
        .or_else(|| Some(variable("HOME")? + "/.aws/credentials"))?;
    let file = read_to_string(path).ok()?;
    let heading = format!(
        "[{}]",
        variable("AWS_PROFILE").as_deref().unwrap_or("default")
    );
    let setting = |name: &str| {
        let from_heading = file
            .lines()
            .map(str::trim)
            .skip_while(|line| *line != heading);
        let profile = from_heading
            .skip(1)
            .take_while(|line| !line.starts_with('['));
        (profile.filter_map(|line| line.split_once('=')))
            .find_map(|(key, value)| (key.trim() == name).then_some(value.trim()))
    };
    Some(credentials(
        setting("aws_access_key_id")?,
        setting("aws_secret_access_key")?,
        setting("aws_session_token"),
        None,
    ))
}

async fn from_web_identity(token_file: &str, sts: HttpClient) -> Option<Credentials> {
    let body = form(&[
        ("Action", "AssumeRoleWithWebIdentity"),
        STS_VERSION,
        ("RoleArn", &variable("AWS_ROLE_ARN")?),
        ("RoleSessionName", SESSION_NAME),
        ("WebIdentityToken", read_to_string(token_file).ok()?.trim()),
    ]);
    let target = sts.base_url().target("/", None);
    credentials_in(
        &sts.fetch(Method::POST, target, form_headers(), body)
            .await
            .ok()?,
    )
}

fn container_url() -> Option<String> {
    let relative = variable("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI");
    (relative.map(|path| format!("http://169.254.170.2{path}")))
        .or_else(|| variable("AWS_CONTAINER_CREDENTIALS_FULL_URI"))
}

async fn from_container(url: &str, connector: &Connector) -> Option<Credentials> {
    let token = (variable("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"))
        .and_then(|path| read_to_string(path).ok())
        .or_else(|| variable("AWS_CONTAINER_AUTHORIZATION_TOKEN"));
    let header = token.as_deref().map(|token| (AUTHORIZATION, token));
    from_json(&ask(&HttpClient::at(url, connector)?, Method::GET, "", header).await?)
}

async fn from_instance(connector: &Connector) -> Option<Credentials> {
    const ROLES: &str = "/latest/meta-data/iam/security-credentials/";
    if variable("AWS_EC2_METADATA_DISABLED").is_some_and(|v| v.eq_ignore_ascii_case("true")) {
        return None;
    }
    let url = variable("AWS_EC2_METADATA_SERVICE_ENDPOINT");
    let client = HttpClient::at(
        url.as_deref().unwrap_or("http://169.254.169.254"),
        connector,
    )?;
    let lifetime = (
        HeaderName::from_static("x-aws-ec2-metadata-token-ttl-seconds"),
        "60",
    );
    let token = ask(&client, Method::PUT, "/latest/api/token", Some(lifetime)).await?;
    let header = Some((HeaderName::from_static("x-aws-ec2-metadata-token"), &*token));
    let roles = ask(&client, Method::GET, ROLES, header.clone()).await?;
    let is_plain = |b: u8| b.is_ascii_alphanumeric() || b"+=,.@_-".contains(&b);
    let role = roles
        .lines()
        .next()
        .filter(|role| role.len() <= 64 && role.bytes().all(is_plain))?;
    from_json(&ask(&client, Method::GET, &format!("{ROLES}{role}"), header).await?)
}

async fn ask(
    client: &HttpClient,
    method: Method,
    path: &str,
    header: Option<(HeaderName, &str)>,
) -> Option<String> {
    let mut headers = HeaderMap::new();
    if let Some((name, value)) = header {
        headers.insert(name, value.trim().parse().ok()?);
    }
    let target = client.base_url().target(path, None);
    let answer = client
        .fetch(method, target, headers, String::new())
        .await
        .ok()?;
    (answer.status == 200).then_some(answer.text)
}

fn from_json(text: &str) -> Option<Credentials> {
    let answer: Value = serde_json::from_str(text).ok()?;
    Some(credentials(
        answer["AccessKeyId"].as_str()?,
        answer["SecretAccessKey"].as_str()?,
        answer["Token"].as_str(),
        answer["Expiration"].as_str(),
    ))
}
