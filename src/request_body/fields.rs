//! The top-level fields that the gateway acts on, whatever the body's syntax.

use crate::types::ApiError;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Model,
    Stream,
    StreamOptions,
    /// Bounds how much is generated.
    Count,
    Background,
    /// Read or replaced by name, where a key or a model calls for it.
    Noted,
    /// Another gateway would unpack it into the request.
    ExtraBody,
    /// Vercel's gateway takes other models and keys in it.
    ProviderOptions,
    PicksModel,
    PicksHost,
}

const FIELDS: &[(&str, Role)] = &[
    ("model", Role::Model),
    ("stream", Role::Stream),
    ("stream_options", Role::StreamOptions),
    ("max_tokens", Role::Count),
    ("max_completion_tokens", Role::Count),
    ("max_output_tokens", Role::Count),
    ("n_predict", Role::Count),
    ("n", Role::Count),
    ("best_of", Role::Count),
    ("n_cmpl", Role::Count),
    ("background", Role::Background),
    ("tools", Role::Noted),
    ("temperature", Role::Noted),
    ("user", Role::Noted),
    ("metadata", Role::Noted),
    ("service_tier", Role::Noted),
    ("speed", Role::Noted),
    ("inference_geo", Role::Noted),
    ("messages", Role::Noted),
    ("input", Role::Noted),
    ("system", Role::Noted),
    ("images", Role::Noted),
    ("prompt", Role::Noted),
    ("thinking", Role::Noted),
    ("reasoning", Role::Noted),
    ("previous_response_id", Role::Noted),
    ("conversation", Role::Noted),
    ("container", Role::Noted),
    ("web_search_options", Role::Noted),
    ("mcp_servers", Role::Noted),
    ("plugins", Role::Noted),
    ("search_parameters", Role::Noted),
    ("extra_body", Role::ExtraBody),
    ("providerOptions", Role::ProviderOptions),
    ("models", Role::PicksModel),
    ("route", Role::PicksModel),
    ("fallbacks", Role::PicksModel),
    ("context_window_fallbacks", Role::PicksModel),
    ("content_policy_fallbacks", Role::PicksModel),
    ("deployment_id", Role::PicksModel),
    ("api_base", Role::PicksHost),
    ("base_url", Role::PicksHost),
    ("api_key", Role::PicksHost),
    ("user_config", Role::PicksHost),
    ("custom_llm_provider", Role::PicksHost),
];

/// These only steer a request among places that it may go to anyway, so no spelling is refused.
pub const HINTS: [&str; 2] = ["instructions", "prompt_cache_key"];

#[derive(Clone, Copy)]
pub struct Field {
    pub name: &'static str,
    pub role: Role,
}

impl Field {
    pub fn refuse(self, complaint: &str) -> ApiError {
        ApiError::invalid_field(self.name, complaint)
    }

    /// The refusal of a field that would take the choice of model or host from the gateway.
    pub fn refuse_as_bypass(self) -> ApiError {
        self.refuse(match self.role {
            Role::PicksHost => "is not accepted: the gateway chooses the host and the key",
            Role::Background => "can't be true: such a response could not be metered",
            _ => "is not accepted, since it can choose another model; name one in `model`",
        })
    }
}

/// The fields of one object that have been met so far.
#[derive(Default)]
pub struct Seen(u64);

impl Seen {
    /// Tells which field `name` is, if any. Refuses one that is repeated or spelled loosely.
    pub fn meet(&mut self, name: &str) -> Result<Option<Field>, ApiError> {
        let Some(index) = FIELDS.iter().position(|(known, _)| reads_as(name, known)) else {
            return Ok(None);
        };
        let (known, role) = FIELDS[index];
        let field = Field { name: known, role };
        if name != known || self.0 & 1 << index != 0 {
            return Err(field.refuse("must be sent once, in exactly this spelling"));
        }
        self.0 |= 1 << index;
        Ok(Some(field))
    }
}

pub fn is_only_noted(name: &str) -> bool {
    FIELDS.contains(&(name, Role::Noted))
}

/// Whether a server written in Go would take `name` for `known`: it ignores case, and folds the
/// long s and the Kelvin sign too.
pub fn reads_as(name: &str, known: &str) -> bool {
    if name.is_ascii() {
        return name.eq_ignore_ascii_case(known);
    }
    let fold = |c: char| match c {
        '\u{17F}' => 's',
        '\u{212A}' => 'k',
        c => c.to_ascii_lowercase(),
    };
    name.chars().map(fold).eq(known.chars().map(fold))
}
