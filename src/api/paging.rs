//! Searching, sorting and paging the lists of `/api/v1`.

use std::num::NonZeroUsize;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::AdminError;
use super::output::{Answer, CALL, Json, Meta};
use crate::store::Entity;
use crate::types::UnixMicros;

const DEFAULT_LIMIT: usize = 50;
const MAX_LIMIT: usize = 200;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// 50 by default. More than 200 counts as 200.
    #[param(value_type = Option<u64>, minimum = 1)]
    limit: Option<NonZeroUsize>,
    offset: Option<usize>,
    /// A field, with `-` in front for descending order. `-createdAt` by default.
    sort: Option<String>,
    /// A part of the name, in any case.
    search: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Page<T> {
    data: Vec<T>,
    meta: PageMeta,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct PageMeta {
    #[serde(flatten)]
    meta: Meta,
    total: usize,
    limit: usize,
    offset: usize,
    has_more: bool,
}

impl PageMeta {
    /// For a list that is not cut into pages.
    pub fn whole(total: usize) -> Self {
        Self {
            meta: CALL.get().meta(),
            total,
            limit: total,
            offset: 0,
            has_more: false,
        }
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum SortKey {
    Time(Option<UnixMicros>),
    Flag(bool),
    Text(String),
}

impl SortKey {
    pub fn text(text: &str) -> Self {
        Self::Text(text.to_lowercase())
    }
}

/// A field that a list can be sorted by, beside `createdAt`, `name` and `id`.
pub type Sort<T> = (&'static str, fn(&T) -> SortKey);

impl Paging {
    pub fn limit(&self) -> usize {
        self.limit
            .map_or(DEFAULT_LIMIT, |limit| limit.get().min(MAX_LIMIT))
    }

    pub fn offset(&self) -> usize {
        self.offset.unwrap_or(0)
    }

    pub fn one_past_the_page(&self) -> u32 {
        (self.offset().saturating_add(self.limit() + 1).try_into()).unwrap_or(u32::MAX)
    }

    /// In lower case.
    pub fn search(&self) -> String {
        self.search.as_deref().unwrap_or_default().to_lowercase()
    }

    /// The choice that `sort` names, and whether the order is descending.
    pub fn sort<T: Copy>(&self, choices: &[(&str, T)]) -> Result<(T, bool), AdminError> {
        let sort = self.sort.as_deref().unwrap_or("-createdAt");
        let field = sort.strip_prefix('-').unwrap_or(sort);
        let chosen = choices.iter().find(|(name, _)| *name == field);
        chosen
            .map(|&(_, choice)| (choice, field != sort))
            .ok_or_else(|| {
                let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
                AdminError::field("sort", format_args!("must be one of {}", names.join(", ")))
            })
    }

    pub fn page<T>(&self, data: Vec<T>, total: usize) -> Json<Page<T>> {
        let meta = PageMeta {
            meta: CALL.get().meta(),
            total,
            limit: self.limit(),
            offset: self.offset(),
            has_more: self.offset().saturating_add(data.len()) < total,
        };
        Json(Page { data, meta })
    }

    pub fn apply<'a, T: Entity + 'a, Shown>(
        &self,
        records: impl Iterator<Item = &'a Arc<T>>,
        more_sorts: &[Sort<T>],
        show: impl Fn(&T) -> Shown,
    ) -> Answer<Page<Shown>> {
        let (records, total) = self.choose(records, more_sorts)?;
        Ok(self.page(records.iter().map(|it| show(it)).collect(), total))
    }

    /// The records of the page, and how many there are in all.
    pub fn choose<'a, T: Entity + 'a>(
        &self,
        records: impl Iterator<Item = &'a Arc<T>>,
        more_sorts: &[Sort<T>],
    ) -> Result<(Vec<Arc<T>>, usize), AdminError> {
        let usual: [Sort<T>; 3] = [
            ("createdAt", |record| {
                SortKey::Time(Some(record.created_at()))
            }),
            ("name", |record| SortKey::text(record.name())),
            ("id", |record| SortKey::Text(record.id().to_string())),
        ];
        let (key, is_descending) = self.sort(&[&usual, more_sorts].concat())?;
        let search = self.search();
        let is_found =
            |record: &&Arc<T>| search.is_empty() || record.name().to_lowercase().contains(&search);
        let ranked = |record: &'a Arc<T>| ((key(record), record.created_at(), record.id()), record);
        let mut found: Vec<_> = records.filter(is_found).map(ranked).collect();
        let order = |(a, _): &(_, _), (b, _): &(_, _)| match is_descending {
            true => Ord::cmp(b, a),
            false => Ord::cmp(a, b),
        };
        let (total, end) = (found.len(), self.offset().saturating_add(self.limit()));
        // Keys may be many, and those past the page need no order.
        if end < total {
            found.select_nth_unstable_by(end, order);
            found.truncate(end);
        }
        found.sort_unstable_by(order);
        let page = found.iter().skip(self.offset());
        Ok((page.map(|(_, record)| Arc::clone(record)).collect(), total))
    }
}
