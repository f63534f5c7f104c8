//! Expands environment variables in a config value: `${NAME}`, `${NAME:-default}`, `$$` for a
//! dollar, and a value that is just `$NAME`.

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ExpandError {
    #[error("the environment variable {0} is unset or empty")]
    Unset(String),
    #[error("has a `${{` that is not ${{NAME}} or ${{NAME:-default}}; write `$$` for a dollar")]
    Syntax,
}

/// A variable's value is never expanded again.
pub fn expand(text: &str, lookup: impl Fn(&str) -> Option<String>) -> Result<String, ExpandError> {
    let value = |name: &str, default: Option<&str>| {
        let set = lookup(name).filter(|value| !value.trim().is_empty());
        (set.or(default.map(str::to_owned))).ok_or_else(|| ExpandError::Unset(name.to_owned()))
    };
    if let Some(name) = text.strip_prefix('$').filter(|name| is_name(name)) {
        return value(name, None);
    }
    let (mut expanded, mut rest) = (String::new(), text);
    while let Some((before, after)) = rest.split_once('$') {
        expanded.push_str(before);
        rest = match after.strip_prefix('{') {
            Some(reference) => {
                let (inside, after) = reference.split_once('}').ok_or(ExpandError::Syntax)?;
                let (name, default) = (inside.split_once(":-"))
                    .map_or((inside, None), |(name, default)| (name, Some(default)));
                if !is_name(name) || inside.contains("${") {
                    return Err(ExpandError::Syntax);
                }
                expanded.push_str(&value(name, default)?);
                after
            }
            None => {
                expanded.push('$');
                after.strip_prefix('$').unwrap_or(after)
            }
        };
    }
    Ok(expanded + rest)
}

fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn any_text_survives_as_escaped_dollars_or_as_a_variables_value(text in "[$A{}:-]{1,10}") {
            let lookup = |_: &str| Some(text.clone());
            prop_assert_eq!(expand(&text.replace('$', "$$"), lookup), Ok(text.clone()));
            prop_assert_eq!(expand("${A}", lookup), Ok(text.clone()));
        }
    }

    #[test]
    fn fuzzed_text_expands_no_value_twice_and_leaves_no_reference() {
        let seeds = ["${A}", "$A", "a ${B:-default} $$ ${A:-} é$"];
        crate::testing::fuzz(&seeds, &["${A}", "${", ":-", "$$", "é"], |text| {
            let text = String::from_utf8_lossy(text);
            let with = |value: &str| expand(&text, |name| (name == "A").then(|| value.to_owned()));
            let (plain, hostile) = (with("\u{1}"), with("${B}$$"));
            let has_reference = plain.as_ref().is_ok_and(|it| it.contains("${"));
            assert!(!has_reference || text.contains("$$") || text.contains(":-"));
            let outcome = format!("{:?}", plain.as_ref().map(String::len));
            assert_eq!(plain.map(|it| it.replace('\u{1}', "${B}$$")), hostile);
            outcome
        });
    }
}
