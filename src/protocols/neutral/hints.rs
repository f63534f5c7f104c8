//! The fields that only tune a request. Those that no writer takes are named to the client.

use std::borrow::Cow;
use std::cell::RefCell;

use sha2::{Digest, Sha256};

use crate::json::{Json, Member, Value};

/// The client's own names go into a header, so there is a bound.
const MAX_NAMED: usize = 32;
const MAX_NAME_BYTES: usize = 64;

/// It is changed through a shared reference, since a writer holds one to the whole request.
#[derive(Default)]
pub struct Hints<'a>(RefCell<Vec<Hint<'a>>>);

struct Hint<'a> {
    /// What the client calls it.
    field: Cow<'static, str>,
    /// Under OpenAI's name for it, if a writer may take it.
    offer: Option<(&'static str, Value<'a>)>,
}

impl<'a> Hints<'a> {
    pub fn offer(&self, name: &'static str, field: &'static str, value: Option<Value<'a>>) {
        let Some(value) = value else { return };
        let mut hints = self.0.borrow_mut();
        // A field that is repeated must not make the list grow: the last counts, as in most parsers.
        hints.retain(|it| it.field != field || it.offer.is_none_or(|(other, _)| other != name));
        hints.push(Hint {
            field: field.into(),
            offer: Some((name, value)),
        });
    }

    /// Offers a top-level field if it is among those that are `known`, and drops it otherwise.
    pub fn offer_if_among(&self, known: &[&'static str], field: &str, value: Value<'a>) {
        match known.iter().find(|name| **name == field) {
            Some(name) => self.offer(name, name, Some(value)),
            None => self.drop_field(field),
        }
    }

    pub fn drop_field(&self, field: &str) {
        let (mut hints, field) = (
            self.0.borrow_mut(),
            &field[..field.floor_char_boundary(MAX_NAME_BYTES)],
        );
        let dropped = hints.iter().filter(|hint| hint.offer.is_none());
        if dropped.clone().count() < MAX_NAMED && dropped.into_iter().all(|it| it.field != field) {
            let field = field.to_owned().into();
            hints.push(Hint { field, offer: None });
        }
    }

    pub fn drop_if(&self, is_dropped: bool, field: &str) {
        if is_dropped {
            self.drop_field(field);
        }
    }

    pub fn take(&self, name: &str) -> Option<Value<'a>> {
        self.take_if(name, |_| true)
    }

    pub fn take_if(&self, name: &str, fits: impl Fn(Value<'a>) -> bool) -> Option<Value<'a>> {
        let mut hints = self.0.borrow_mut();
        let is_it = |hint: &Hint<'a>| {
            hint.offer
                .is_some_and(|(it, value)| it == name && fits(value))
        };
        let index = hints.iter().position(is_it)?;
        Some(hints.remove(index).offer?.1)
    }

    /// For the APIs whose scale ends at 1, where OpenAI's goes to 2.
    pub fn take_temperature_up_to_one(&self) -> Json<'a> {
        match self.take("temperature") {
            Some(hot) if hot.as_number() > Some(1.0) => 1_u64.into(),
            temperature => temperature.into(),
        }
    }

    /// OpenAI takes 64 characters, and Claude Code sends more.
    pub fn take_user(&self) -> Json<'a> {
        match self.take("user") {
            long if long.word().len() > 64 => hex::encode(Sha256::digest(&*long.word())).into(),
            user => user.into(),
        }
    }

    pub fn into_dropped(self) -> Vec<String> {
        self.0
            .into_inner()
            .into_iter()
            .map(|it| it.field.into())
            .collect()
    }
}
