//! Serde support for types that are strings in the API and the store.

/// Implements serde's traits through `Display` and `FromStr`.
macro_rules! serde_as_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
                let text = <String as serde::Deserialize>::deserialize(source)?;
                let to_error =
                    |problem| serde::de::Error::custom(format_args!("must be valid: {problem}"));
                text.parse().map_err(to_error)
            }
        }
    };
}

pub(crate) use serde_as_text;
