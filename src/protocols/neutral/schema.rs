//! JSON schemas, as far as providers differ in what they take.

use super::Tool;
use crate::json::{Json, Member, Text, Value, object};

/// These hold a schema, or a list of them.
const NESTING: [&str; 5] = ["items", "prefixItems", "anyOf", "oneOf", "allOf"];
/// These hold schemas by name.
const NAMING: [&str; 3] = ["properties", "$defs", "definitions"];
/// Claude's grammars can't enforce these, and refuse a schema that has one.
const UNENFORCEABLE: [&str; 11] = [
    "minimum",
    "maximum",
    "exclusiveMinimum",
    "exclusiveMaximum",
    "multipleOf",
    "minLength",
    "maxLength",
    "maxItems",
    "uniqueItems",
    "minProperties",
    "maxProperties",
];

impl<'a> Tool<'a> {
    /// Always of an object with properties, with no `$schema`, and no `$ref` at its top.
    pub fn schema(&self) -> Json<'a> {
        if self.name.is_custom {
            let properties = object! {"input": object! {"type": "string"}};
            return object! {"type": "object", "properties": properties, "required": vec!["input".into()]};
        }
        let reference = self.parameters.member("$ref").word();
        let path = reference.strip_prefix("#/").map(|path| path.split('/'));
        let target = path.and_then(|path| path.fold(self.parameters, Member::member));
        let mut members: Vec<(Text<'a>, Json<'a>)> = Vec::new();
        let mut add = |name: &str, value: Json<'a>| {
            let name = Text::of(name.to_owned());
            if !members.iter().any(|(present, _)| *present == name) {
                members.push((name, value));
            }
        };
        for part in [target, self.parameters].into_iter().flatten() {
            let mut left = MAX_KEYWORDS;
            part.each_member(|name, value| {
                let is_kept = name != "$schema" && (name != "$ref" || target.is_none());
                if is_kept && left > 0 {
                    left -= 1;
                    add(name, value.into());
                }
            });
        }
        add("type", "object".into());
        add("properties", object! {});
        Json::Object(members)
    }
}

/// More than JSON Schema has. It bounds the search for repeats.
const MAX_KEYWORDS: usize = 100;

/// For Claude's structured output: every object is closed, and a bound that can't be enforced is
/// put in words.
pub fn closed(schema: Value<'_>) -> Json<'_> {
    if schema.is_array() {
        return schema.elements().into_iter().map(closed).collect();
    } else if !schema.is_object() {
        return schema.into();
    }
    let (mut members, mut words, mut is_object) = (Vec::new(), Vec::new(), false);
    schema.each_member(|name, value| {
        is_object |= name == "properties" || name == "type" && value.as_json().contains("object");
        let converted = match name {
            "$schema" | "additionalProperties" => return,
            "description" => return words.insert(0, Some(value).text()),
            _ if UNENFORCEABLE.contains(&name)
                || name == "minItems" && value.as_number() > Some(1.0) =>
            {
                return words.push(Text::of(format!("({name}: {})", value.as_json())));
            }
            _ if NESTING.contains(&name) => closed(value),
            _ if NAMING.contains(&name) => {
                let mut named = Vec::new();
                value.each_member(|name, it| named.push((Text::of(name.to_owned()), closed(it))));
                Json::Object(named)
            }
            _ => value.into(),
        };
        let name = if name == "oneOf" { "anyOf" } else { name };
        members.push((Text::of(name.to_owned()), converted));
    });
    Json::Object(members)
        .with(
            "description",
            Json::from(Text::join(words, " ")).unless_empty(),
        )
        .with("additionalProperties", is_object.then_some(false))
}

/// Whether OpenAI's strict mode takes it: every object is closed, and requires all its properties.
pub fn suits_strict_mode(schema: Value<'_>) -> bool {
    let mut children = schema.elements();
    let [properties, required, additional] =
        schema.pick(["properties", "required", "additionalProperties"]);
    let mut names = 0;
    schema.each_member(|name, value| match name {
        _ if NESTING.contains(&name) => children.push(value),
        _ if NAMING.contains(&name) => value.each_member(|_, child| {
            names += usize::from(name == "properties");
            children.push(child);
        }),
        _ => {}
    });
    (properties.is_none() || additional.flag() == Some(false) && required.items().len() == names)
        && children.into_iter().all(suits_strict_mode)
}
