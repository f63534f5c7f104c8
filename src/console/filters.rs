//! The row of fields above a table.

use askama::Template;
use askama::filters::HtmlSafe;
use http::StatusCode;

use super::form::Field;
use super::keys;
use super::page::{Detour, link};
use super::visit::Visit;

#[derive(Template)]
#[template(path = "filters.html")]
pub struct Filters {
    path: String,
    fields: Vec<Field>,
    /// Whether the visitor has set any, or turned the page.
    pub are_set: bool,
}

impl HtmlSafe for Filters {}

impl Filters {
    pub fn new(visit: &Visit, fields: impl IntoIterator<Item = Field>) -> Self {
        let (mut fields, mut are_set) = (Vec::from_iter(fields), visit.offset() > 0);
        for field in &mut fields {
            if let Some(typed) = visit
                .query
                .0
                .get(&field.name)
                .filter(|it| **it != field.value)
            {
                (field.value, are_set) = (typed.clone(), true);
            }
            field.error =
                (field.to_json().err()).map(|complaint| format!("{} {complaint}.", field.label));
        }
        Self {
            path: visit.path.clone(),
            fields,
            are_set,
        }
    }

    /// Empty if there is no such field.
    pub fn get(&self, name: &str) -> &str {
        (self.fields.iter().find(|it| it.name == name)).map_or("", |it| &it.value)
    }

    pub fn blame(&mut self, name: &str, complaint: &str) {
        for field in self.fields.iter_mut().filter(|it| it.name == name) {
            field.error = Some(complaint.to_owned());
        }
    }

    pub fn are_sound(&self) -> bool {
        self.fields.iter().all(|it| it.error.is_none())
    }

    pub fn status(&self) -> StatusCode {
        if self.are_sound() {
            StatusCode::OK
        } else {
            StatusCode::BAD_REQUEST
        }
    }

    /// The id of the key that the field `key` names, by its name or its id. `None` if no key has
    /// that name now.
    pub async fn key_id(&mut self, visit: &Visit) -> Result<Option<String>, Detour> {
        let name = self.get("key");
        let is_id = (name.strip_prefix("key_")).is_some_and(|it| it.parse::<uuid::Uuid>().is_ok());
        if name.is_empty() || is_id || !self.are_sound() {
            return Ok(Some(name.to_owned()));
        }
        let query = [("name", name), ("organizationId", self.get("organization"))];
        let mut found = visit.list::<keys::Key>(&link(keys::API, query)).await?.data;
        if found.len() > 1 {
            self.blame(
                "key",
                "Several organizations have a key of that name. Choose one.",
            );
        }
        Ok(found.pop().map(|key| key.id))
    }
}
