//! Builds JSON from fragments of other documents, which are copied without being parsed again.

use std::borrow::Cow;

use super::{Text, Value};

/// A JSON value to write. Members keep their order, which matters for a schema's properties.
#[derive(Clone)]
pub enum Json<'a> {
    /// A member or element that is omitted from the output.
    Absent,
    /// Valid JSON, written verbatim.
    Raw(Cow<'a, str>),
    Text(Text<'a>),
    Array(Vec<Self>),
    Object(Vec<(Text<'a>, Self)>),
}

/// Builds a [`Json`] object. Each value is converted with `Json::from`, and `None` omits its
/// member.
macro_rules! object {
    ($($name:literal: $value:expr),* $(,)?) => {
        $crate::json::Json::Object(vec![
            $(($crate::json::Text::from_plain($name), $crate::json::Json::from($value))),*
        ])
    };
}
pub(crate) use object;

impl<'a> Json<'a> {
    pub const NULL: Self = Self::Raw(Cow::Borrowed("null"));
    pub const EMPTY_ARRAY: Self = Self::Array(Vec::new());

    /// Adds a member to an object.
    pub fn with(mut self, name: impl Into<Cow<'a, str>>, value: impl Into<Self>) -> Self {
        let value = value.into();
        if let (Self::Object(members), false) = (&mut self, value.is_absent()) {
            members.push((Text::from_plain(name), value));
        }
        self
    }

    /// Adds another object's members.
    pub fn merge(mut self, more: Self) -> Self {
        if let (Self::Object(members), Self::Object(more)) = (&mut self, more) {
            members.extend(more);
        }
        self
    }

    /// Returns [`Self::Absent`] in place of an empty array, object or string.
    pub fn omit_if_empty(self) -> Self {
        let is_empty = match &self {
            Self::Array(elements) => elements.iter().all(Self::is_absent),
            Self::Object(members) => members.iter().all(|(_, value)| value.is_absent()),
            Self::Text(text) => text.is_empty(),
            Self::Absent | Self::Raw(_) => false,
        };
        if is_empty { Self::Absent } else { self }
    }

    pub fn or_null(self) -> Self {
        if self.is_absent() { Self::NULL } else { self }
    }

    pub fn is_absent(&self) -> bool {
        matches!(self, Self::Absent)
    }

    pub fn write(&self, out: &mut String) {
        let mut separator = "";
        match self {
            Self::Absent => out.push_str("null"),
            Self::Raw(json) => out.push_str(json),
            Self::Text(text) => out.extend(["\"", text.as_escaped(), "\""]),
            Self::Array(elements) => {
                out.push('[');
                for element in elements.iter().filter(|it| !it.is_absent()) {
                    out.push_str(std::mem::replace(&mut separator, ","));
                    element.write(out);
                }
                out.push(']');
            }
            Self::Object(members) => {
                out.push('{');
                for (name, value) in members.iter().filter(|(_, it)| !it.is_absent()) {
                    out.push_str(std::mem::replace(&mut separator, ","));
                    out.extend(["\"", name.as_escaped(), "\":"]);
                    value.write(out);
                }
                out.push('}');
            }
        }
    }

    pub fn render(&self) -> String {
        let mut out = String::new();
        self.write(&mut out);
        out
    }
}

macro_rules! impl_from {
    ($($type:ty => $convert:expr),* $(,)?) => {$(
        impl<'a> From<$type> for Json<'a> {
            fn from(value: $type) -> Self {
                let convert: fn($type) -> Self = $convert;
                convert(value)
            }
        }
    )*};
}

impl_from! {
    Text<'a> => Self::Text,
    &'a Text<'_> => |text| Self::Text(Text::from_escaped(text.as_escaped())),
    &'a str => |text| Self::Text(Text::from_plain(text)),
    &'a String => |text| Self::Text(Text::from_plain(text)),
    String => |text| Self::Text(Text::from_plain(text)),
    Value<'a> => |value| Self::Raw(value.as_json().into()),
    bool => |flag| Self::Raw(if flag { "true" } else { "false" }.into()),
    u64 => |number| Self::Raw(itoa::Buffer::new().format(number).to_owned().into()),
    usize => |number| (number as u64).into(),
    Vec<Json<'a>> => Self::Array,
}

impl<'a, T: Into<Json<'a>>> From<Option<T>> for Json<'a> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Absent, T::into)
    }
}

impl<'a, T: Into<Json<'a>>> FromIterator<T> for Json<'a> {
    fn from_iter<I: IntoIterator<Item = T>>(elements: I) -> Self {
        Self::Array(elements.into_iter().map(T::into).collect())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn any_text_survives_a_round_trip(text in "[a\"\\\\\n\u{1}é😀 ]{0,8}") {
            let written = object! {"a": None::<bool>, "b": vec![Json::Absent, text.as_str().into()]};
            let written = written.with(text.as_str(), true).render();
            let read: serde_json::Value = serde_json::from_str(&written).unwrap();
            prop_assert_eq!(read, serde_json::json!({"b": [text], text.as_str(): true}));
            prop_assert_eq!(Text::from_plain(&text).plain().into_owned(), text);
        }
    }
}
