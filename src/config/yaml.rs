//! Parses YAML to a tree that keeps what was written.
//!
//! A typed tree would turn the key `0123` into a number and lose a repeated name. So the document
//! is read twice: for its shape, and then, knowing where the scalars are, for their exact text.

use std::fmt;

use serde::de::{Deserialize, DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

pub enum Node {
    Null,
    Scalar(String),
    List(Vec<Node>),
    /// In order, with repeats and merge keys as they were written.
    Map(Vec<(String, Node)>),
}

/// The error completes a sentence that starts with the file's name.
pub fn parse(text: &str) -> Result<Node, String> {
    let document = || serde_yaml::Deserializer::from_str(text);
    let read_twice = || {
        let mut root = Node::deserialize(document())?;
        Texts(&mut root).deserialize(document())?;
        Ok(root)
    };
    read_twice().map_err(|error| describe(&error, text))
}

fn describe(error: &serde_yaml::Error, text: &str) -> String {
    let message = error.to_string();
    let Some(place) = error.location() else {
        let starts = text
            .lines()
            .enumerate()
            .filter(|(_, line)| line.starts_with("---"));
        return match starts
            .last()
            .filter(|_| message.contains("more than one document"))
        {
            Some((index, _)) => format!(
                "is not valid YAML at line {}: that starts more than one document. Remove it.",
                index + 1
            ),
            None => format!("is not valid YAML: {message}"),
        };
    };
    // These messages quote the value, which may be a secret.
    let quotes = message.contains("invalid type") || message.contains("invalid value");
    let what = if quotes {
        "a tag, or a name that is not plain text; put the value in quotes"
    } else {
        &message
    };
    let line = text.lines().nth(place.line() - 1).unwrap_or_default();
    let advice = if line.contains('\t') {
        " Indent with spaces, not tabs."
    } else if line.contains('\u{A0}') {
        " The line has a no-break space; type a plain one."
    } else if line.contains("${") {
        " Put a variable in quotes: \"${NAME}\"."
    } else if line.contains('*') {
        " Put a pattern in quotes: \"*\"."
    } else {
        ""
    };
    format!(
        "is not valid YAML at line {}: {what}.{advice}",
        place.line()
    )
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Shape)
    }
}

/// The first reading. It leaves scalars empty.
struct Shape;

macro_rules! visit_as_scalar {
    ($($method:ident: $type:ty),*) => {$(
        fn $method<E: Error>(self, _: $type) -> Result<Node, E> {
            Ok(Node::Scalar(String::new()))
        }
    )*};
}

impl<'de> Visitor<'de> for Shape {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value, a list or a mapping")
    }

    visit_as_scalar!(
        visit_str: &str, visit_bool: bool, visit_f64: f64,
        visit_i64: i64, visit_u64: u64, visit_i128: i128, visit_u128: u128
    );

    fn visit_unit<E: Error>(self) -> Result<Node, E> {
        Ok(Node::Null)
    }

    fn visit_none<E: Error>(self) -> Result<Node, E> {
        Ok(Node::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Node, A::Error> {
        let items = std::iter::from_fn(|| items.next_element().transpose());
        items.collect::<Result<_, _>>().map(Node::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Node, A::Error> {
        let entries = std::iter::from_fn(|| entries.next_entry().transpose());
        entries.collect::<Result<_, _>>().map(Node::Map)
    }
}

/// The second reading. It fills the scalars in.
struct Texts<'a>(&'a mut Node);

impl<'de> DeserializeSeed<'de> for Texts<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        match self.0 {
            Node::Scalar(text) => String::deserialize(deserializer).map(|read| *text = read),
            Node::Null => Node::deserialize(deserializer).map(drop),
            _ => deserializer.deserialize_any(self),
        }
    }
}

impl<'de> Visitor<'de> for Texts<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("what the first reading found")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut source: A) -> Result<(), A::Error> {
        if let Node::List(items) = self.0 {
            for item in items {
                source.next_element_seed(Texts(item))?;
            }
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut source: A) -> Result<(), A::Error> {
        if let Node::Map(entries) = self.0 {
            for (_, value) in entries {
                source.next_key::<String>()?;
                source.next_value_seed(Texts(value))?;
            }
        }
        Ok(())
    }
}
