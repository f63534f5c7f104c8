//! One control of a form. It is named for its place in the API's JSON, as in `limits.maxConcurrent`.

use askama::Template;
use askama::filters::HtmlSafe;
use serde_json::Value;

use crate::console::figures::Time;
use crate::secret::mask_own;
use crate::types::UnixMicros;

#[derive(Template)]
#[template(path = "field.html")]
pub struct Field {
    pub name: String,
    pub label: &'static str,
    control: Control,
    pub value: String,
    pub error: Option<String>,
    hint: Option<&'static str>,
    is_required: bool,
    suggestions: Vec<String>,
}

enum Control {
    Text,
    Prose,
    /// Never shown again.
    Secret,
    Whole,
    Decimal,
    Date,
    /// Unix milliseconds in JSON.
    Time,
    Check,
    /// Values with their labels.
    Choice(Vec<(String, String)>),
    /// Empty is null.
    List,
    /// `*` is null, and empty allows nothing.
    Allowlist,
}

macro_rules! constructors {
    ($($name:ident: $control:ident),*) => {$(
        pub fn $name(name: impl Into<String>, label: &'static str) -> Self {
            Self::new(name.into(), label, Control::$control)
        }
    )*};
}

impl HtmlSafe for Field {}

impl Field {
    constructors!(text: Text, prose: Prose, secret: Secret, whole: Whole, decimal: Decimal);
    constructors!(date: Date, time: Time, check: Check, list: List);

    pub fn allowlist(name: &str, label: &'static str) -> Self {
        Self::new(name.into(), label, Control::Allowlist).holding("*")
    }

    /// It starts at the first.
    pub fn choice(
        name: impl Into<String>,
        label: &'static str,
        choices: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
    ) -> Self {
        let choices = Vec::from_iter(choices.into_iter().map(|(a, b)| (a.into(), b.into())));
        let first = choices.first().map(|(value, _)| value.clone());
        Self::new(name.into(), label, Control::Choice(choices)).holding(first.unwrap_or_default())
    }

    fn new(name: String, label: &'static str, control: Control) -> Self {
        Self {
            name,
            label,
            control,
            value: String::new(),
            error: None,
            hint: None,
            is_required: false,
            suggestions: Vec::new(),
        }
    }

    pub fn hint(self, hint: &'static str) -> Self {
        Self {
            hint: Some(hint),
            ..self
        }
    }

    pub fn required(self) -> Self {
        Self {
            is_required: true,
            ..self
        }
    }

    pub fn holding(self, value: impl Into<String>) -> Self {
        Self {
            value: value.into(),
            ..self
        }
    }

    pub fn suggesting(self, suggestions: Vec<String>) -> Self {
        Self {
            suggestions,
            ..self
        }
    }

    /// Takes its value from a record of the API.
    pub fn load(&mut self, record: &Value) {
        let pointer = format!("/{}", self.name.replace('.', "/"));
        self.value = match (&self.control, record.pointer(&pointer).unwrap_or_default()) {
            (_, Value::Null | Value::Bool(false)) if !matches!(self.control, Control::Check) => {
                return;
            }
            (_, Value::Bool(true)) => "on".into(),
            (Control::Time, Value::Number(ms)) => {
                let at = ms
                    .as_i64()
                    .and_then(UnixMicros::from_unix_ms)
                    .unwrap_or_default();
                Time(at).as_in("%Y-%m-%dT%H:%M")
            }
            (_, Value::Number(number)) => number.as_u64().map_or_else(
                || number.as_f64().unwrap_or_default().to_string(),
                |whole| whole.to_string(),
            ),
            (_, Value::String(text)) => text.clone(),
            (_, Value::Array(entries)) => {
                Vec::from_iter(entries.iter().filter_map(Value::as_str)).join(", ")
            }
            _ => String::new(),
        };
    }

    /// What the API is to get, or what is wrong with it, in words that follow its label.
    pub fn to_json(&self) -> Result<Value, &'static str> {
        let text = self.value.as_str();
        Ok(match &self.control {
            _ if text.is_empty() && self.is_required => return Err("is needed"),
            Control::Check => (!text.is_empty()).into(),
            Control::Allowlist if text == "*" => Value::Null,
            Control::Allowlist => entries(text).into(),
            Control::Choice(choices) if choices.iter().all(|(value, _)| value != text) => {
                return Err("must be one of the choices");
            }
            _ if text.is_empty() => Value::Null,
            Control::List => entries(text).into(),
            Control::Whole => (text.parse::<i64>())
                .or(Err("must be a whole number, such as 1000"))?
                .into(),
            Control::Decimal => {
                let number = text
                    .trim_start_matches('$')
                    .parse()
                    .ok()
                    .filter(|it: &f64| it.is_finite());
                number.ok_or("must be a number, such as 12.5")?.into()
            }
            Control::Time => UnixMicros::parse(text)?.unix_ms().into(),
            Control::Date => UnixMicros::parse(text).map(|_| text)?.into(),
            Control::Text | Control::Prose | Control::Secret | Control::Choice(_) => text.into(),
        })
    }

    /// People paste a key where its name should go.
    fn shown(&self) -> String {
        match self.control {
            Control::Secret => String::new(),
            _ => mask_own(&self.value).into(),
        }
    }

    fn input_type(&self) -> &'static str {
        match self.control {
            Control::Secret => "password",
            Control::Date => "date",
            Control::Time => "datetime-local",
            _ => "text",
        }
    }
}

/// Split at commas and line ends, but for a comma between a glob's braces or brackets.
fn entries(text: &str) -> Vec<&str> {
    let mut depth = 0_usize;
    let is_boundary = move |c| {
        match c {
            '{' | '[' => depth += 1,
            '}' | ']' => depth = depth.saturating_sub(1),
            _ => {}
        }
        c == '\n' || c == ',' && depth == 0
    };
    text.split(is_boundary)
        .map(str::trim)
        .filter(|it| !it.is_empty())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_split_only_between_its_globs() {
        assert_eq!(
            entries("gpt-{4o,5}*, a[,]b,,\n claude-* "),
            ["gpt-{4o,5}*", "a[,]b", "claude-*"]
        );
    }
}
