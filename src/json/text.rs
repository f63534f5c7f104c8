//! Strings in their JSON-escaped form, which can be copied between documents without unescaping.

use std::borrow::Cow;

/// A JSON string's escaped content, without the quotes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Text<'a>(Cow<'a, str>);

impl<'a> Text<'a> {
    pub(super) fn from_escaped(inner: &'a str) -> Self {
        Self(inner.into())
    }

    /// Escapes `plain`. Inlined, so that the check of a literal happens at compile time.
    #[inline(always)]
    pub fn from_plain(plain: impl Into<Cow<'a, str>>) -> Self {
        let plain = plain.into();
        match plain.bytes().any(|b| matches!(b, ..b' ' | b'"' | b'\\')) {
            true => Self::escape(&plain),
            false => Self(plain),
        }
    }

    fn escape(plain: &str) -> Self {
        let quoted = serde_json::to_string(plain).expect("any text can be quoted");
        Self(quoted[1..quoted.len() - 1].to_owned().into())
    }

    /// Joins the non-empty texts with `separator`.
    pub fn join(texts: impl IntoIterator<Item = Self>, separator: &'static str) -> Self {
        let (mut joined, separator) = (Self::default(), Text::from_plain(separator));
        for text in texts.into_iter().filter(|text| !text.is_empty()) {
            if joined.is_empty() {
                joined = text;
            } else {
                joined.push(&separator);
                joined.push(&text);
            }
        }
        joined
    }

    pub fn as_escaped(&self) -> &str {
        &self.0
    }

    /// The unescaped text. Empty if it has an unpaired surrogate.
    pub fn plain(&self) -> Cow<'_, str> {
        super::string::unescape(&self.0).unwrap_or_default()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_blank(&self) -> bool {
        let mut rest = self.0.trim_start();
        while let Some(after) = ["\\n", "\\r", "\\t"]
            .iter()
            .find_map(|it| rest.strip_prefix(it))
        {
            rest = after.trim_start();
        }
        rest.is_empty()
    }

    pub fn push(&mut self, more: &Text<'_>) {
        self.0.to_mut().push_str(&more.0);
    }

    pub fn borrowed(&self) -> Text<'_> {
        Text(Cow::Borrowed(&self.0))
    }

    pub fn into_owned(self) -> Text<'static> {
        Text(self.0.into_owned().into())
    }
}
