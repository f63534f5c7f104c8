//! Which providers can serve, and what requests and checks have lately found wrong with them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Provider, Providers, Tenant, Upstream};
use crate::types::UnixMicros;

/// A model that has failed may never be asked for again, so that is forgotten after this.
const LATELY: i64 = 10 * UnixMicros::MINUTE;

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct ProviderStatus {
    pub name: String,
    /// Whether the config file has an entry for it.
    pub in_config: bool,
    pub troubles: Vec<ProviderProblem>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = ProviderTrouble)]
pub struct ProviderProblem {
    pub symptom: Symptom,
    /// A stored credential's name. Null for the config's key.
    pub credential: Option<String>,
    pub endpoint: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Symptom {
    KeyRejected,
    Unreachable,
    FailsChecks,
    /// A model's last request, in the last ten minutes, was failed or rate-limited.
    Errors,
}

impl Providers {
    /// Without a tenant, for every account.
    pub fn statuses(&self, tenant: Option<Tenant>) -> Vec<ProviderStatus> {
        let status = |provider: &Arc<Provider>| {
            let accounts = match tenant.map(|tenant| provider.accounts_for(tenant)) {
                None => Vec::from_iter(provider.all_accounts()),
                Some(own) => own.iter().flat_map(|it| &it.all).collect(),
            };
            (!accounts.is_empty() || provider.spec.provider_type.is_echo()).then(|| {
                ProviderStatus {
                    name: provider.name().to_string(),
                    in_config: provider.is_in_file,
                    troubles: accounts.into_iter().filter_map(|it| it.trouble()).collect(),
                }
            })
        };
        self.all.iter().filter_map(status).collect()
    }
}

impl Upstream {
    fn trouble(&self) -> Option<ProviderProblem> {
        let symptom = if self.rejection.is_failing() {
            Symptom::KeyRejected
        } else if self.client.breaker.is_failing() {
            Symptom::Unreachable
        } else if self.fails_its_checks() {
            Symptom::FailsChecks
        } else if self.has_a_model_failed_since(UnixMicros(UnixMicros::now().0 - LATELY)) {
            Symptom::Errors
        } else {
            return None;
        };
        Some(ProviderProblem {
            symptom,
            credential: self.credential.as_ref().map(|it| it.name.clone()),
            endpoint: self.endpoint_name().map(str::to_owned),
        })
    }
}
