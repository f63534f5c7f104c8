//! A form: from a record to fields, and from what was typed to a call of the API.

mod field;

use askama::Template;
use http::{Method, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use uuid::Uuid;

pub use field::Field;

use super::api::Refusal;
use super::page::Detour;
use super::visit::Visit;

/// One with no fields asks before an action.
pub struct Form {
    title: String,
    intro: Option<&'static str>,
    groups: Vec<Group>,
    button: &'static str,
    is_destructive: bool,
    needs_write: bool,
    back: String,
    /// A headline and its reason, where no field is to blame.
    error: Option<(&'static str, String)>,
    /// What its fields held, if it edits a record.
    before: Option<Map<String, Value>>,
    /// When that record was last changed.
    version: String,
}

#[derive(Default)]
pub struct Group {
    pub legend: Option<&'static str>,
    pub hint: Option<&'static str>,
    /// The member of the body that it makes, if the API finds fault with that as a whole.
    pub member: &'static str,
    pub rows: Vec<Vec<Field>>,
    pub extra: Extra,
    pub error: Option<String>,
}

#[derive(Default, PartialEq)]
pub enum Extra {
    #[default]
    None,
    /// Closed until it is needed.
    Folded,
    /// Shows the models that its globs match.
    Matches,
    /// Its rows are the entries of a list. One whose first field is empty is left out.
    Repeated,
}

impl Group {
    /// A field to a row.
    pub fn of(fields: impl IntoIterator<Item = Field>) -> Self {
        let rows = fields.into_iter().map(|field| vec![field]).collect();
        Self {
            rows,
            ..Self::default()
        }
    }

    pub fn titled(self, legend: &'static str, extra: Extra) -> Self {
        Self {
            legend: Some(legend),
            extra,
            ..self
        }
    }

    /// The API counts a list's entries without the rows that were left out.
    fn name_on_the_page(&self, name: &str) -> Option<String> {
        let entry = name.strip_prefix(self.member)?.strip_prefix('.')?;
        let (index, field) = entry
            .split_once('.')
            .filter(|_| self.extra == Extra::Repeated)?;
        let mut sent = (self.rows.iter().enumerate()).filter(|(_, row)| !row[0].value.is_empty());
        let (row, _) = sent.nth(index.parse().ok()?)?;
        Some(format!("{}.{row}.{field}", self.member))
    }

    fn is_open(&self) -> bool {
        let matters = |it: &Field| it.error.is_some() || !matches!(&*it.value, "" | "*");
        self.error.is_some() || self.rows.iter().flatten().any(matters)
    }
}

#[derive(Template)]
#[template(path = "form.html")]
struct FormPage<'a> {
    form: &'a Form,
    visit: &'a Visit,
    number: Uuid,
}

impl Form {
    pub fn new(title: impl Into<String>, button: &'static str, back: impl Into<String>) -> Self {
        Self {
            title: title.into(),
            intro: None,
            groups: Vec::new(),
            button,
            is_destructive: false,
            needs_write: true,
            back: back.into(),
            error: None,
            before: None,
            version: String::new(),
        }
    }

    pub fn intro(self, intro: &'static str) -> Self {
        Self {
            intro: Some(intro),
            ..self
        }
    }

    pub fn destructive(self, consequence: &'static str) -> Self {
        Self {
            is_destructive: true,
            ..self.intro(consequence)
        }
    }

    pub fn open_to_readers(self) -> Self {
        Self {
            needs_write: false,
            ..self
        }
    }

    pub fn group(mut self, group: Group) -> Self {
        self.groups.push(group);
        self
    }

    /// Only what is then changed is sent, so what the form can't show stays as it is.
    pub fn editing(mut self, record: &Value) -> Self {
        self.fields().for_each(|field| field.load(record));
        self.before = self.read();
        self.version = record["updatedAt"].as_str().unwrap_or_default().into();
        self
    }

    /// The body for the API. Until there is a sound one, the form is the page.
    pub fn filled_in(&mut self, visit: &Visit) -> Result<Value, Detour> {
        if self.needs_write && !visit.may_write() {
            let advice =
                "This token may only read. Sign in with one that has the scope ai-gateway:write.";
            return Err(visit.trouble(StatusCode::FORBIDDEN, advice));
        }
        let Some(typed) = &visit.posted else {
            return Err(self.show(visit, StatusCode::OK));
        };
        self.fields()
            .for_each(|field| field.value = typed.get(&field.name).to_owned());
        let mut body = self
            .read()
            .ok_or_else(|| self.show(visit, StatusCode::BAD_REQUEST))?;
        if typed.get("formVersion") != self.version {
            let advice = "It was changed after you opened this form. Save again to put what is here in its place.";
            self.error = Some(("Nothing was saved", advice.into()));
            return Err(self.show(visit, StatusCode::CONFLICT));
        }
        if let Some(before) = &self.before {
            body.retain(|name, value| before.get(name) != Some(value));
        }
        Ok(body.into())
    }

    /// If the API refuses, the form is the page again, with the reason beside its field.
    pub async fn send<T: DeserializeOwned>(
        &mut self,
        visit: &Visit,
        method: Method,
        path: &str,
        body: &Value,
    ) -> Result<T, Detour> {
        let answer = visit.send(method, path, body).await;
        answer.map_err(|refusal| self.refused(visit, refusal))
    }

    /// For a form that only asks whether to make this call.
    pub async fn confirm(
        mut self,
        visit: &Visit,
        method: Method,
        path: &str,
        body: Value,
    ) -> Result<(), Detour> {
        self.filled_in(visit)?;
        let answer = visit.call(method, path, &body).await;
        answer
            .map(drop)
            .map_err(|refusal| self.refused(visit, refusal))
    }

    pub fn refused(&mut self, visit: &Visit, refusal: Refusal) -> Detour {
        let blamed = blamed_by(&refusal.message);
        let renumbered = self
            .groups
            .iter()
            .find_map(|it| it.name_on_the_page(&blamed));
        let blamed = renumbered.unwrap_or(blamed);
        let is_part_of_it = |name: &str| blamed == name || blamed.starts_with(&format!("{name}."));
        let field = self.fields().find(|it| is_part_of_it(&it.name));
        if let Some(field) = field {
            field.error = Some(reworded(&refusal.message, field.label));
        } else if let Some(group) = self
            .groups
            .iter_mut()
            .find(|it| !it.member.is_empty() && is_part_of_it(it.member))
        {
            group.error = Some(reworded(&refusal.message, "This list"));
        } else {
            return self.failed(visit, "Nothing was changed", refusal);
        }
        self.show(visit, refusal.status)
    }

    pub fn failed(&mut self, visit: &Visit, headline: &'static str, refusal: Refusal) -> Detour {
        self.error = Some((headline, refusal.message.replace('`', "")));
        self.show(visit, refusal.status)
    }

    fn show(&self, visit: &Visit, status: StatusCode) -> Detour {
        let page = FormPage {
            form: self,
            visit,
            number: Uuid::new_v4(),
        };
        visit.page_with_status(status, &self.title, page).into()
    }

    fn fields(&mut self) -> impl Iterator<Item = &mut Field> {
        self.groups
            .iter_mut()
            .flat_map(|group| &mut group.rows)
            .flatten()
    }

    /// `None` if a field is wrong, which then has its error.
    fn read(&mut self) -> Option<Map<String, Value>> {
        let (mut body, mut is_sound) = (Value::Object(Map::new()), true);
        let mut put = |into: &mut Value, field: &mut Field, steps_to_skip| match field.to_json() {
            Ok(value) => {
                *(field.name.split('.').skip(steps_to_skip)).fold(into, |at, step| &mut at[step]) =
                    value
            }
            Err(complaint) => {
                (field.error, is_sound) = (Some(format!("{} {complaint}.", field.label)), false)
            }
        };
        for group in &mut self.groups {
            if group.extra != Extra::Repeated {
                group
                    .rows
                    .iter_mut()
                    .flatten()
                    .for_each(|field| put(&mut body, field, 0));
                continue;
            }
            let rows = group.rows.iter_mut().filter(|row| !row[0].value.is_empty());
            body[group.member] = Value::from_iter(rows.map(|row| {
                let mut entry = Value::Null;
                row.iter_mut().for_each(|field| put(&mut entry, field, 2));
                entry
            }));
        }
        body.as_object_mut()
            .filter(|_| is_sound)
            .map(std::mem::take)
    }
}

/// The first name in backticks, with `a[0]` as `a.0`.
fn blamed_by(message: &str) -> String {
    message
        .split('`')
        .nth(1)
        .unwrap_or_default()
        .replace('[', ".")
        .replace(']', "")
}

/// With the field's label in place of the API's name for it.
pub fn reworded(message: &str, label: &str) -> String {
    let after_name = message
        .strip_prefix('`')
        .and_then(|rest| rest.split_once('`'));
    after_name
        .map_or(message.to_owned(), |(_, rest)| format!("{label}{rest}"))
        .replace('`', "")
}
