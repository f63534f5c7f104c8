//! From a model's name to the targets that the key may use for it.

use std::collections::HashSet;
use std::sync::Arc;

use super::Inquiry;
use crate::auth::{Permit, Principal};
use crate::providers::{ModelGroup, Target};
use crate::routing::AUTO;
use crate::types::ApiError;

impl Inquiry {
    pub async fn resolve(&self, caller: &Principal) -> Result<Vec<Target>, ApiError> {
        let missing = || ApiError::invalid_field("model", "is missing; GET /v1/models lists them");
        let name = self.model().ok_or_else(missing)?;
        self.record.facts().model = Some(name.to_owned());
        let mut targets = self.providers(caller).resolve(name).await?;
        if self.has_sent_auto() {
            let auto = AUTO.into();
            targets.iter_mut().for_each(|it| it.add_aliases(&auto));
        }
        Ok(targets)
    }

    /// `on_fallback` is shown each target of a fallback, whether the key may use it or not.
    pub async fn authorize(
        &self,
        caller: Principal,
        targets: Vec<Target>,
        on_fallback: impl FnMut(&Target),
    ) -> Result<Permit, ApiError> {
        let payload = &self.sent.payload;
        let mut permit = caller.authorize(targets)?;
        let first = &permit.targets()[0];
        if let Some(named) = first.model_group().filter(|it| !it.fallbacks.is_empty()) {
            let (named, trail) = (named.clone(), trail_of(first));
            // Boxed, so that other requests do not carry room for it.
            Box::pin(self.add_fallbacks(&mut permit, &named, trail, on_fallback)).await;
        }
        if !permit.caller().key().rules.allow_every_model() {
            // A hosted tool's model runs at the same provider.
            let (models, providers) = (payload.tool_models()?, self.providers(permit.caller()));
            permit.narrow(|caller, target| {
                let at_its_provider =
                    |model: &String| providers.target_at(target.provider(), model);
                (models.iter()).try_for_each(|model| caller.check_model(&at_its_provider(model)))
            })?;
        }
        self.record.facts().streams = payload.streams();
        self.note_target(&permit.targets()[0]);
        Ok(permit)
    }

    pub(super) fn note_target(&self, target: &Target) {
        let mut facts = self.record.facts();
        facts.provider = Some(target.provider().name().clone());
        if facts.model.as_deref() != Some(target.model()) {
            facts.model = Some(target.model().to_owned());
        }
    }

    fn has_sent_auto(&self) -> bool {
        self.decision.is_some() && self.sent.payload.model() == Some(AUTO)
    }

    /// Each is checked under its own name. One that the key may use is followed by its own.
    async fn add_fallbacks(
        &self,
        permit: &mut Permit,
        named: &ModelGroup,
        trail: Arc<str>,
        mut on_fallback: impl FnMut(&Target),
    ) {
        let after = |named: &ModelGroup, trail: Arc<str>| -> Vec<_> {
            let names = named.fallbacks.iter().rev();
            names.map(|name| (name.clone(), trail.clone())).collect()
        };
        let (mut pending, mut seen) = (after(named, trail), HashSet::new());
        let providers = self.providers(permit.caller());
        while let Some((name, trail)) = pending.pop() {
            if !seen.insert(name.clone()) {
                continue;
            }
            let mut targets = providers.resolve_fallback(&name).await.unwrap_or_default();
            for target in &mut targets {
                target.add_aliases(&trail);
                on_fallback(target);
            }
            if let Some(added) = permit.add_fallback(targets).first()
                && let Some(named) = added.model_group()
            {
                pending.extend(after(named, trail_of(added)));
            }
        }
    }
}

fn trail_of(target: &Target) -> Arc<str> {
    target.names().aliases.unwrap_or_default().into()
}
