//! The organizations that a token governs, for naming and choosing one.

use serde::Deserialize;

use super::form::Field;
use super::page::Detour;
use super::visit::Visit;
use crate::auth::Organization;

pub const API: &str = "/api/v1/organizations";

/// The default one first.
pub struct Organizations(Vec<Named>);

#[derive(Deserialize)]
struct Named {
    id: String,
    name: String,
}

impl Organizations {
    pub async fn of(visit: &Visit) -> Result<Self, Detour> {
        let mut all: Vec<Named> = visit.all(API).await?;
        all.sort_by_key(|it| it.id != Organization::DEFAULT_ID.to_string());
        Ok(Self(all))
    }

    /// With only one, pages need not speak of them.
    pub fn are_several(&self) -> bool {
        self.0.len() > 1
    }

    /// `None` is the system's.
    pub fn name_of(&self, id: &Option<String>) -> &str {
        let Some(id) = id else { return "System" };
        (self.0.iter().find(|it| it.id == *id)).map_or("Deleted", |it| &it.name)
    }

    pub fn choices(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|it| (&*it.id, &*it.name))
    }

    pub fn field(&self) -> Option<Field> {
        self.are_several()
            .then(|| Field::choice("organizationId", "Organization", self.choices()))
    }

    pub fn filter(&self) -> Option<Field> {
        let choices = [("", "All")].into_iter().chain(self.choices());
        self.are_several()
            .then(|| Field::choice("organization", "Organization", choices))
    }
}
