//! The `models` section, and the references to providers and models that it shares with `routing`.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use super::field::{Field, Section};
use super::keys::unique_name;
use crate::auth::Organization;
use crate::providers::{ModelGroup, ProviderSpec, Providers, WeightedTarget};
use crate::request_body::is_model_name;
use crate::routing::AUTO;
use crate::secret::shown;
use crate::types::canonical_name;

pub struct References<'a, 'f> {
    sites: &'a [Arc<ProviderSpec>],
    /// Names that must lead somewhere, which is known only when all has been read.
    names: Vec<(String, Field<'f>)>,
}

impl<'a, 'f> References<'a, 'f> {
    pub fn new(sites: &'a [Arc<ProviderSpec>]) -> Self {
        let names = Vec::new();
        Self { sites, names }
    }

    pub fn provider(&self, field: &Field<'_>) -> Option<&'a Arc<ProviderSpec>> {
        let name = field.text()?;
        let site = self
            .sites
            .iter()
            .find(|it| *it.name == *canonical_name(&name));
        let name = shown(&name);
        field.check(site.ok_or(format_args!(
            "`{name}` is not under `providers`; add it there, with no key if its keys are stored"
        )))
    }

    /// A name such as a client could send.
    pub fn name(&mut self, field: &Field<'f>) -> Option<String> {
        let name = not_auto(field, model_name(field)?)?;
        self.names.push((name.clone(), field.clone()));
        Some(name)
    }

    /// Where there is a store, a name may get its meaning from a record in it.
    pub fn check_names(self, named_models: &[Arc<ModelGroup>], has_store: bool) {
        let (credentials, none) = (BTreeMap::new(), Providers::default());
        let providers =
            Providers::assemble(self.sites, named_models, &credentials, [].iter(), &none);
        let resolver = providers.for_tenant(Organization::the_default().tenant());
        let unresolved = self
            .names
            .iter()
            .filter(|(name, _)| resolver.resolve_at_once(name).is_err());
        for (name, field) in unresolved {
            let flaw = format!("`{name}` is no named model, and no provider in the file serves it");
            match has_store {
                true => field.warn(format_args!(
                    "{flaw}, so it needs a stored credential or model configuration"
                )),
                false => field.error(format_args!(
                    "{flaw}; add its provider, or write PROVIDER/MODEL"
                )),
            }
        }
    }
}

pub fn read<'f>(file: &Section<'f>, references: &mut References<'_, 'f>) -> Vec<Arc<ModelGroup>> {
    let items = file.get("models").as_ref().map_or(Vec::new(), Field::items);
    let mut names = HashSet::new();
    let read_one = |item: &Field<'f>| {
        let model = item.entry(|entry| named_model(entry, &mut names, references))?;
        Some((item.clone(), Arc::new(model)))
    };
    let (fields, models): (Vec<_>, Vec<_>) = items.iter().filter_map(read_one).unzip();
    if let Some(circle) = find_loop(&models) {
        let names: Vec<_> = circle.iter().map(|&index| &*models[index].name).collect();
        let names = names.join(" -> ");
        fields[circle[0]].error(format_args!(
            "its fallbacks form a loop ({names}); remove one"
        ));
    }
    models
}

fn named_model<'f>(
    entry: &Section<'f>,
    names: &mut HashSet<String>,
    references: &mut References<'_, 'f>,
) -> Option<ModelGroup> {
    let name = unique_name(entry, names).zip(entry.get("name"));
    let name = name.and_then(|(_, field)| not_auto(&field, model_name(&field)?));
    let list = entry.require("targets");
    if let Some(list) = list.as_ref().filter(|list| list.is_empty()) {
        list.error("is empty; give it a `provider` and a `model`");
    }
    let targets = (list.iter().flat_map(Field::items))
        .filter_map(|item| item.section(|target| self::target(target, references)));
    let targets = targets.collect();
    let fallbacks = entry
        .get("fallbacks")
        .as_ref()
        .map_or(Vec::new(), Field::items);
    Some(ModelGroup {
        targets,
        fallbacks: fallbacks
            .iter()
            .filter_map(|it| references.name(it))
            .collect(),
        max_attempts: entry.get("max_attempts").and_then(|it| it.number(1..=100)),
        name: name?.into(),
        turn: Default::default(),
    })
}

fn target(entry: &Section<'_>, references: &References<'_, '_>) -> Option<WeightedTarget> {
    let site = entry
        .require("provider")
        .and_then(|it| references.provider(&it));
    let model = entry.require("model").and_then(|it| model_name(&it));
    Some(WeightedTarget {
        weight: weight(entry),
        provider: site?.name.clone(),
        model: model?,
    })
}

pub fn weight(entry: &Section<'_>) -> u32 {
    let weight = entry.get("weight").and_then(|it| it.number(1..=1_000_000));
    weight.unwrap_or(1) as u32
}

pub fn model_name(field: &Field<'_>) -> Option<String> {
    let name = Some(field.text()?).filter(|name| is_model_name(name));
    field.check(name.ok_or("must be one model's name, of at most 512 bytes and with no comma"))
}

fn not_auto(field: &Field<'_>, name: String) -> Option<String> {
    let name = Some(name).filter(|name| name != AUTO);
    field.check(name.ok_or("can't be `auto`, which is how clients ask for a route"))
}

/// The models along some loop of fallbacks, with its first again at the end.
fn find_loop(models: &[Arc<ModelGroup>]) -> Option<Vec<usize>> {
    let indexes: HashMap<_, _> = (models.iter().map(|it| &*it.name).zip(0..)).collect();
    let mut is_clear = vec![false; models.len()];
    for start in 0..models.len() {
        let mut path = vec![start];
        while let Some(&last) = path.last() {
            let fallbacks = models[last].fallbacks.iter();
            let mut named = fallbacks.filter_map(|name| indexes.get(name.as_str()).copied());
            let Some(next): Option<usize> = named.find(|&index: &usize| !is_clear[index]) else {
                is_clear[last] = true;
                path.pop();
                continue;
            };
            if let Some(first) = path.iter().position(|&index| index == next) {
                return Some([&path[first..], &[next]].concat());
            }
            path.push(next);
        }
    }
    None
}
