//! Stored credentials. One record has two views, a file each; the rules for both are here.

mod form;
mod model_credentials;
mod provider_keys;

use std::sync::Arc;

use utoipa_axum::router::OpenApiRouter;
use uuid::Uuid;

use super::AdminError;
use super::access::Session;
use super::input::Body;
use crate::providers::probe::{self, Depth, Reason, Subject, Verdict};
use crate::providers::{Credential, ProviderSpec, Test};
use crate::state::Snapshot;
use crate::store::AuditAction;
use crate::types::UnixMicros;

pub fn routes() -> OpenApiRouter {
    provider_keys::routes().merge(model_credentials::routes())
}

/// A record before any field of a request has been applied to it.
fn blank(session: &Session, site: &ProviderSpec, organization_id: Option<Uuid>) -> Credential {
    Credential {
        id: Uuid::new_v4(),
        organization_id,
        provider: site.name.to_string(),
        owner: session.token.name.clone(),
        created_at: UnixMicros::now(),
        ..Credential::default()
    }
}

async fn run_test(view: &Snapshot, credential: &Credential, depth: Depth) -> Test {
    let verdict = match view.provider_spec(&credential.provider) {
        Some(site) => {
            let subject = Subject {
                site: &site,
                login: &credential.login,
                organization: credential.organization_id,
            };
            probe::validate(subject, depth, view.config.probes).await
        }
        None => Verdict::new(
            Reason::NoProbe,
            "its provider is no longer in the config file",
        ),
    };
    let at = UnixMicros::now();
    Test { verdict, at }
}

/// Tests a stored credential, and records the result unless the login was changed meanwhile. The
/// verdict holds whether or not the store can take it.
async fn test_and_record(
    session: &Session,
    tested: Arc<Credential>,
    depth: Depth,
) -> Result<Test, AdminError> {
    let test = run_test(&session.gateway.snapshot(), &tested, depth).await;
    let writer = session.writer().await?;
    let current = writer.snapshot.records.credentials.get(&tested.id);
    if let Some(current) = current.filter(|current| current.login == tested.login) {
        let recorded = Credential {
            last_test: Some(test.clone()),
            ..Credential::clone(current)
        };
        let no_fields = Body::default();
        let authorship = session.authorship(AuditAction::Test, &no_fields);
        if let Err(error) = writer.put(recorded, authorship).await {
            let id = tested.id;
            tracing::error!("the test of the credential {id} was not recorded: {error}");
        }
    }
    Ok(test)
}
