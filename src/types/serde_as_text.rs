//! For types that are written as text in the API and the store.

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
                let refusal =
                    |flaw| serde::de::Error::custom(format_args!("must be valid: {flaw}"));
                text.parse().map_err(refusal)
            }
        }
    };
}

pub(crate) use serde_as_text;
