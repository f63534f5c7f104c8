//! Reads JSON where it lies. One validating pass yields the members of an object with their
//! offsets, so a body can be checked and edited without building a tree.

mod complaint;
mod scan;
mod string;
mod text;
mod write;

use std::borrow::Cow;
use std::ops::Range;

pub use complaint::complaint;
pub use text::Text;
pub use write::Json;
pub(crate) use write::object;

use scan::MAX_DEPTH;
use scan::{Child, Visitor};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum JsonError {
    #[error("is not valid JSON (at byte {0})")]
    Syntax(usize),
    #[error("is not valid UTF-8")]
    Encoding,
    #[error("nests more than {MAX_DEPTH} levels deep")]
    TooDeep,
    #[error("is not a JSON object")]
    NotAnObject,
}

impl JsonError {
    /// For the client that sent it.
    pub fn about_a_body(self) -> String {
        format!("The body {self}. Send one JSON object.")
    }
}

/// Checks that `document` is one JSON object, and shows each of its members to `visit`.
pub fn each_member<'a>(
    document: &'a [u8],
    visit: impl FnMut(&str, Value<'a>),
) -> Result<(), JsonError> {
    each_member_and_comma(document, visit, |_| {})
}

/// As [`each_member`]. `comma` gets the offsets of the commas directly inside the members, by which
/// a long array can later be split without another scan.
pub fn each_member_and_comma<'a>(
    document: &'a [u8],
    visit: impl FnMut(&str, Value<'a>),
    comma: impl FnMut(usize),
) -> Result<(), JsonError> {
    let text = simdutf8::basic::from_utf8(document).map_err(|_| JsonError::Encoding)?;
    if !text.trim_ascii_start().starts_with('{') {
        scan::children(document, &mut |_| {})?;
        return Err(JsonError::NotAnObject);
    }
    Value { text, offset: 0 }.children(visit, comma)
}

/// How many values a valid document has inside it. An empty array or object counts twice.
pub fn count_values(mut document: &[u8]) -> usize {
    let mut count = 0;
    while let Some(byte) = document.split_off_first() {
        count += usize::from(matches!(byte, b',' | b'[' | b'{'));
        let mut is_in_string = *byte == b'"';
        while is_in_string && let Some(at) = memchr::memchr2(b'"', b'\\', document) {
            is_in_string = document[at] == b'\\';
            document = &document[at + 1 + usize::from(is_in_string)..];
        }
    }
    count
}

struct Both<A, B>(A, B);

impl<A: FnMut(Child), B: FnMut(usize)> Visitor for Both<A, B> {
    fn child(&mut self, child: Child) {
        self.0(child);
    }

    fn comma(&mut self, at: usize) {
        self.1(at);
    }
}

/// Checks that `document` is one JSON value.
pub fn parse(document: &[u8]) -> Result<Value<'_>, JsonError> {
    let text = simdutf8::basic::from_utf8(document).map_err(|_| JsonError::Encoding)?;
    scan::children(document, &mut |_| {})?;
    let offset = text.len() - text.trim_ascii_start().len();
    let text = text.trim_ascii();
    Ok(Value { text, offset })
}

/// A valid JSON value, as written, and its place in the document.
#[derive(Clone, Copy, Debug)]
pub struct Value<'a> {
    text: &'a str,
    offset: usize,
}

impl<'a> Value<'a> {
    /// The value whose `span` a scan of `document` has given.
    pub fn at(document: &'a [u8], span: Range<usize>) -> Option<Self> {
        let text = simdutf8::basic::from_utf8(&document[span.clone()]).ok()?;
        let text = text.trim_ascii_start();
        let (offset, text) = (span.end - text.len(), text.trim_ascii_end());
        (!text.is_empty()).then_some(Self { text, offset })
    }

    pub fn as_json(self) -> &'a str {
        self.text
    }

    pub fn span(self) -> Range<usize> {
        self.offset..self.offset + self.text.len()
    }

    pub fn is_null(self) -> bool {
        self.text == "null"
    }

    pub fn is_object(self) -> bool {
        self.text.starts_with('{')
    }

    pub fn is_array(self) -> bool {
        self.text.starts_with('[')
    }

    /// A string, with its escapes as they are.
    pub fn as_text(self) -> Option<Text<'a>> {
        let inner = self.text.strip_prefix('"')?.strip_suffix('"')?;
        Some(Text::escaped(inner))
    }

    pub fn as_bool(self) -> Option<bool> {
        self.text.parse().ok()
    }

    pub fn as_number(self) -> Option<f64> {
        // Nearly all are counts, which are read faster as such.
        (self.text.parse::<u32>().map(f64::from).ok()).or_else(|| self.text.parse().ok())
    }

    /// The text of a string. Half a surrogate pair is not text.
    pub fn as_str(self) -> Option<Cow<'a, str>> {
        string::unescape(self.text.strip_prefix('"')?.strip_suffix('"')?)
    }

    /// Visits an object's members. Other values have none.
    pub fn each_member(self, visit: impl FnMut(&str, Self)) {
        if self.is_object() {
            self.children_of_valid(visit);
        }
    }

    /// Visits an array's elements. Other values have none.
    pub fn each_element(self, mut visit: impl FnMut(Self)) {
        if self.is_array() {
            self.children_of_valid(|_, element| visit(element));
        }
    }

    pub fn elements(self) -> Vec<Self> {
        let mut elements = Vec::new();
        self.each_element(|element| elements.push(element));
        elements
    }

    /// Its members of these `names`, unless absent or null.
    pub fn pick<const N: usize>(self, names: [&str; N]) -> [Option<Self>; N] {
        let mut picked = [None; N];
        self.each_member(|name, value| {
            if let Some(index) = names.iter().position(|wanted| *wanted == name) {
                picked[index] = Some(value).filter(|it| !it.is_null());
            }
        });
        picked
    }

    /// For each of an array's elements, its members of these `names`, unless absent or null. It
    /// reads the array once, where [`Self::each_element`] and [`Self::get`] would read it again.
    pub fn pick_from_each<const N: usize>(
        self,
        names: [&str; N],
        mut visit: impl FnMut([Option<Self>; N]),
    ) {
        let mut rest = self;
        while rest
            .text
            .starts_with(if rest.offset == self.offset { '[' } else { ',' })
        {
            let (element, mut picked) = (rest.part(1..rest.text.len()), [None; N]);
            let scanned = scan::first_value(element.text.as_bytes(), &mut |child: Child| {
                let name = element.part(child.name);
                let place_of = |name: &str| names.iter().position(|wanted| *wanted == name);
                // Hardly any name has an escape.
                let place =
                    place_of(name.text.trim_matches('"')).or_else(|| place_of(&name.as_str()?));
                if let Some(index) = place {
                    picked[index] = Some(element.part(child.value)).filter(|it| !it.is_null());
                }
            });
            // An empty array.
            let Ok(end) = scanned else { return };
            visit(picked);
            rest = element.part(end..element.text.len());
        }
    }

    /// The member called `name`, unless it is absent or null.
    pub fn get(self, name: &str) -> Option<Self> {
        self.pick([name])[0]
    }

    fn children_of_valid(self, visit: impl FnMut(&str, Self)) {
        let scanned = self.children(visit, |_| {});
        debug_assert!(scanned.is_ok(), "a value comes from a scan that passed it");
    }

    fn children(
        self,
        mut visit: impl FnMut(&str, Self),
        comma: impl FnMut(usize),
    ) -> Result<(), JsonError> {
        let has_escapes = memchr::memchr(b'\\', self.text.as_bytes()).is_some();
        let child = |child: Child| {
            let (name, value) = (child.name, self.part(child.value));
            match has_escapes || name.is_empty() {
                true => visit(&self.part(name).as_str().unwrap_or_default(), value),
                false => visit(&self.text[name.start + 1..name.end - 1], value),
            }
        };
        scan::children(self.text.as_bytes(), &mut Both(child, comma))
    }

    fn part(self, span: Range<usize>) -> Self {
        Self {
            offset: self.offset + span.start,
            text: &self.text[span],
        }
    }
}

/// Reads a member that may not be there as one that is empty.
pub trait Member<'a>: Sized {
    fn value(self) -> Option<Value<'a>>;

    fn word(self) -> Cow<'a, str> {
        self.value().and_then(Value::as_str).unwrap_or_default()
    }

    fn text(self) -> Text<'a> {
        self.value().and_then(Value::as_text).unwrap_or_default()
    }

    fn flag(self) -> Option<bool> {
        self.value()?.as_bool()
    }

    /// Held to a range in which no sum can wrap.
    fn count(self) -> Option<u64> {
        Some(u64::from(self.value()?.as_number()? as u32))
    }

    fn items(self) -> Vec<Value<'a>> {
        self.value().map_or(Vec::new(), Value::elements)
    }

    fn member(self, name: &str) -> Option<Value<'a>> {
        self.value()?.get(name)
    }

    fn members<const N: usize>(self, names: [&str; N]) -> [Option<Value<'a>>; N] {
        self.value().map_or([None; N], |value| value.pick(names))
    }
}

impl<'a> Member<'a> for Option<Value<'a>> {
    fn value(self) -> Self {
        self
    }
}

#[cfg(test)]
mod tests;
