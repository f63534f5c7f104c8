//! Adapts JSON schemas to what each provider accepts.

use super::Tool;
use crate::json::{Json, OptionalValue, Text, Value, object};

/// Keywords whose value is a schema, or a list of schemas.
const SUBSCHEMA_KEYWORDS: [&str; 5] = ["items", "prefixItems", "anyOf", "oneOf", "allOf"];
/// Keywords whose value maps names to schemas.
const SCHEMA_MAP_KEYWORDS: [&str; 3] = ["properties", "$defs", "definitions"];
/// Keywords that Claude's structured output can't enforce. It rejects a schema that has one.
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
    /// The schema of the tool's parameters. It always has `type` and `properties`, and has no
    /// `$schema` or top-level `$ref`.
    pub fn schema(&self) -> Json<'a> {
        if self.name.is_custom {
            let properties = object! {"input": object! {"type": "string"}};
            return object! {"type": "object", "properties": properties, "required": vec!["input".into()]};
        }
        let reference = self.parameters.get("$ref").str_or_empty();
        let path = reference.strip_prefix("#/").map(|path| path.split('/'));
        let target = path.and_then(|path| path.fold(self.parameters, OptionalValue::get));
        let mut members: Vec<(Text<'a>, Json<'a>)> = Vec::new();
        let mut add = |name: &str, value: Json<'a>| {
            let name = Text::from_plain(name.to_owned());
            if !members.iter().any(|(present, _)| *present == name) {
                members.push((name, value));
            }
        };
        for part in [target, self.parameters].into_iter().flatten() {
            let mut remaining = MAX_KEYWORDS;
            part.each_member(|name, value| {
                let is_kept = name != "$schema" && (name != "$ref" || target.is_none());
                if is_kept && remaining > 0 {
                    remaining -= 1;
                    add(name, value.into());
                }
            });
        }
        add("type", "object".into());
        add("properties", object! {});
        Json::Object(members)
    }
}

/// More keywords than JSON Schema defines. This bounds the quadratic search for duplicates.
const MAX_KEYWORDS: usize = 100;

/// Adapts a schema for Claude's structured output. Every object gets `additionalProperties: false`,
/// and constraints that can't be enforced move into the description.
pub fn to_strict(schema: Value<'_>) -> Json<'_> {
    if schema.is_array() {
        return schema.elements().into_iter().map(to_strict).collect();
    } else if !schema.is_object() {
        return schema.into();
    }
    let (mut members, mut description, mut is_object) = (Vec::new(), Vec::new(), false);
    schema.each_member(|name, value| {
        is_object |= name == "properties" || name == "type" && value.as_json().contains("object");
        let converted = match name {
            "$schema" | "additionalProperties" => return,
            "description" => return description.insert(0, Some(value).text_or_empty()),
            _ if UNENFORCEABLE.contains(&name)
                || name == "minItems" && value.as_number() > Some(1.0) =>
            {
                return description
                    .push(Text::from_plain(format!("({name}: {})", value.as_json())));
            }
            _ if SUBSCHEMA_KEYWORDS.contains(&name) => to_strict(value),
            _ if SCHEMA_MAP_KEYWORDS.contains(&name) => {
                let mut named = Vec::new();
                value.each_member(|name, it| {
                    named.push((Text::from_plain(name.to_owned()), to_strict(it)))
                });
                Json::Object(named)
            }
            _ => value.into(),
        };
        let name = if name == "oneOf" { "anyOf" } else { name };
        members.push((Text::from_plain(name.to_owned()), converted));
    });
    Json::Object(members)
        .with(
            "description",
            Json::from(Text::join(description, " ")).omit_if_empty(),
        )
        .with("additionalProperties", is_object.then_some(false))
}

/// Whether OpenAI's strict mode accepts the schema: every object must forbid additional properties,
/// and require all of its own.
pub fn suits_strict_mode(schema: Value<'_>) -> bool {
    let mut children = schema.elements();
    let [properties, required, additional] =
        schema.pick(["properties", "required", "additionalProperties"]);
    let mut property_count = 0;
    schema.each_member(|name, value| match name {
        _ if SUBSCHEMA_KEYWORDS.contains(&name) => children.push(value),
        _ if SCHEMA_MAP_KEYWORDS.contains(&name) => value.each_member(|_, child| {
            property_count += usize::from(name == "properties");
            children.push(child);
        }),
        _ => {}
    });
    (properties.is_none()
        || additional.as_bool() == Some(false) && required.elements().len() == property_count)
        && children.into_iter().all(suits_strict_mode)
}
