//! The links from one page of a table to the next.

use askama::Template;
use askama::filters::HtmlSafe;

use super::api::Extent;
use super::figures::Count;
use super::page::link;
use super::visit::Visit;

pub const ROWS: usize = 50;

#[derive(Template)]
#[template(path = "pager.html")]
pub struct Pager {
    first: Count,
    last: Count,
    total: Option<Count>,
    previous: Option<String>,
    next: Option<String>,
}

impl HtmlSafe for Pager {}

impl Visit {
    /// How many rows come before the page that is asked for.
    pub fn offset(&self) -> usize {
        (self.page_number() - 1) * ROWS
    }

    /// The API's parameters for that page.
    pub fn paged<'a>(
        &self,
        path: &str,
        query: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> String {
        let start = link(path, query);
        let joint = if start.contains('?') { '&' } else { '?' };
        format!("{start}{joint}limit={ROWS}&offset={}", self.offset())
    }

    pub fn pager(&self, rows: usize, extent: Extent) -> Pager {
        Pager {
            total: Some(Count(extent.total)),
            ..self.pager_without_total(rows, extent.has_more)
        }
    }

    pub fn pager_without_total(&self, rows: usize, has_more: bool) -> Pager {
        let to = |number: usize| {
            let kept = self
                .query
                .pairs()
                .filter(|(name, _)| !matches!(*name, "page" | "done"));
            link(&self.path, kept.chain([("page", &*number.to_string())]))
        };
        let number = self.page_number();
        Pager {
            first: Count(self.offset() as u64 + 1),
            last: Count((self.offset() + rows) as u64),
            total: None,
            previous: (number > 1).then(|| to(number - 1)),
            next: has_more.then(|| to(number + 1)),
        }
    }

    fn page_number(&self) -> usize {
        self.query
            .get("page")
            .parse()
            .unwrap_or(1)
            .clamp(1, 10_000_000)
    }
}
