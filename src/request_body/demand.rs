//! How much a request asks of a model, as far as its body shows.

use std::borrow::Cow;

use memchr::memmem;

use super::edits::{OUTPUT_CAPS, honoured_caps};
use super::fields::reads_as;
use super::{Layout, RequestBody};
use crate::json::Value;
use crate::protocols::Usage;
use crate::types::ApiKind;

/// Content lies no deeper than in a tool's result in a message.
const MAX_DEPTH: usize = 8;
/// Speech is rarely packed tighter than 8 kbit/s, or spoken slower than this.
const LEAST_BYTES_PER_SECOND: u64 = 1000;
const LEAST_CHARACTERS_PER_SECOND: u64 = 10;
/// Their presence brings in text that the body does not hold.
const HIDDEN_INPUTS: [&[&str]; 2] = [
    &["previous_response_id", "conversation", "container"],
    &[
        "web_search_options",
        "mcp_servers",
        "plugins",
        "search_parameters",
    ],
];

#[derive(Clone, Copy, Default)]
pub struct UsageEstimate {
    /// The body, inline media aside.
    pub text_bytes: u64,
    pub images: u64,
    /// Documents, the provider's own tools, and stored context.
    pub unknowns: u64,
    /// Whether the provider's own tools are among the `unknowns`.
    pub has_search: bool,
    pub prompts: u64,
    /// Over all prompts. None, where no text is generated.
    pub choices: u64,
    /// `None` unless the request has a cap that its API honours.
    pub cap: Option<u64>,
    /// It has a cap such as -1, which some servers take for none.
    pub has_endless_cap: bool,
    pub may_cache_long: bool,
    /// At their most.
    pub units: MediaUnits,
}

/// What images and audio are priced by.
#[derive(Clone, Copy, Default)]
pub struct MediaUnits {
    pub images: u64,
    pub characters: u64,
    pub seconds: u64,
}

impl UsageEstimate {
    /// What the input is taken for until the provider says.
    pub fn likely_input(&self) -> u64 {
        Usage::estimate_tokens(self.text_bytes as usize)
    }
}

impl RequestBody {
    /// `is_exact` looks at every part of the body. Otherwise only inline media is looked for.
    pub fn demand(&self, is_exact: bool) -> UsageEstimate {
        let mut demand = UsageEstimate {
            text_bytes: self.bytes.len() as u64,
            prompts: 1,
            units: self.units(),
            ..UsageEstimate::default()
        };
        if let Layout::Form(form) = &self.layout {
            demand.text_bytes -= form.file_bytes;
            match self.operation.kind {
                ApiKind::Images => demand.images = form.files,
                _ => demand.unknowns = form.files,
            }
            return demand;
        }
        if self.operation.generates_text() {
            self.read_output(&mut demand);
        }
        let has = |text: &str| memmem::find(&self.bytes, text.as_bytes()).is_some();
        if is_exact || self.bytes.len() > 16 << 10 && seems_encoded(&self.bytes) && has("base64") {
            self.read_input(&mut demand);
            // An escape could spell it too.
            demand.may_cache_long = has("\"ttl\"") || has("\\u0074") || has("\\u006");
        }
        demand
    }

    /// The name that the client gives its end user.
    pub fn end_user(&self) -> Option<Cow<'_, str>> {
        if let Layout::Form(form) = &self.layout {
            return form
                .user
                .as_deref()
                .filter(|user| !user.is_empty())
                .map(Cow::from);
        }
        let in_metadata = || self.field("metadata")?.get("user_id")?.as_str();
        let user = self
            .field("user")
            .and_then(Value::as_str)
            .filter(|user| !user.is_empty());
        user.or_else(in_metadata).filter(|user| !user.is_empty())
    }

    /// The highest output cap that it sets.
    pub fn output_cap(&self) -> Option<u64> {
        let mut demand = UsageEstimate::default();
        self.read_output(&mut demand);
        demand.cap
    }

    /// The words by which it asks for a service that has its own price.
    pub fn service_words(&self) -> impl Iterator<Item = Cow<'_, str>> {
        let fields = ["service_tier", "speed", "inference_geo"].into_iter();
        fields.filter_map(|name| self.field(name)?.as_str())
    }

    pub(super) fn count(&self, name: &str) -> Option<f64> {
        match &self.layout {
            Layout::Form(form) => form.copies.filter(|_| name == "n"),
            Layout::Json(_) => self.field(name)?.as_number(),
        }
    }

    fn copies(&self) -> u64 {
        let counts = ["n", "best_of", "n_cmpl"]
            .into_iter()
            .filter_map(|name| self.count(name));
        counts.fold(1.0, f64::max) as u64
    }

    fn units(&self) -> MediaUnits {
        let mut units = MediaUnits::default();
        match (self.operation.kind, &self.layout) {
            (ApiKind::Images, _) => units.images = self.copies(),
            (ApiKind::Audio, Layout::Json(_)) if self.operation.path.ends_with("/speech") => {
                let input = self
                    .field("input")
                    .and_then(Value::as_str)
                    .unwrap_or_default();
                units.characters = input.chars().count().max(1) as u64;
                units.seconds = units.characters.div_ceil(LEAST_CHARACTERS_PER_SECOND);
            }
            (ApiKind::Audio, _) => {
                units.seconds = (self.bytes.len() as u64).div_ceil(LEAST_BYTES_PER_SECOND)
            }
            _ => {}
        }
        units
    }

    fn read_output(&self, demand: &mut UsageEstimate) {
        if let Some(prompt) = self
            .field("prompt")
            .filter(|_| self.operation.kind == ApiKind::Completions)
        {
            // A list of numbers is one prompt, as tokens.
            let mut prompts = 0;
            prompt.each_element(|element| prompts += u64::from(element.as_number().is_none()));
            demand.prompts = prompts.max(1);
        }
        demand.choices = self.copies().saturating_mul(demand.prompts);
        // Servers differ in which of several caps wins, so the highest counts.
        let caps = || OUTPUT_CAPS.into_iter().filter_map(|name| self.count(name));
        demand.has_endless_cap = caps().any(|cap| cap < 1.0);
        let is_capped = honoured_caps(self)
            .iter()
            .any(|name| self.field(name).is_some());
        demand.cap = caps()
            .reduce(f64::max)
            .filter(|_| is_capped && !demand.has_endless_cap)
            .map(|cap| cap as u64);
    }

    fn read_input(&self, demand: &mut UsageEstimate) {
        for content in ["messages", "input", "system", "images"]
            .into_iter()
            .filter_map(|name| self.field(name))
        {
            read_content(content, demand, 0);
        }
        let mut has_own_tools = false;
        self.field("tools").inspect(|tools| {
            tools.each_element(|tool| {
                tool.each_member(|name, value| {
                    let is_clients = matches!(
                        value.as_str().as_deref(),
                        Some("function" | "custom" | "namespace")
                    );
                    has_own_tools |= reads_as(name, "type") && !is_clients && !value.is_null();
                });
            });
        });
        let [has_context, has_search] =
            HIDDEN_INPUTS.map(|names| names.iter().any(|name| self.field(name).is_some()));
        let has_stored_prompt = self.field("prompt").is_some_and(Value::is_object);
        demand.unknowns += u64::from(has_context || has_stored_prompt);
        demand.has_search = has_own_tools || has_search;
        demand.unknowns += u64::from(demand.has_search);
    }
}

/// Goes by the members that hold media, and not by `type`, which could be there twice.
fn read_content(content: Value<'_>, demand: &mut UsageEstimate, depth: usize) {
    if depth > MAX_DEPTH {
        return;
    }
    content.each_element(|part| read_content(part, demand, depth + 1));
    let (mut is_image, mut is_media, mut inline_bytes) = (false, false, 0);
    content.each_member(|name, value| match name {
        _ if value.is_null() => {}
        "content" | "output" => read_content(value, demand, depth + 1),
        "type" => {
            let kind = value.as_str().unwrap_or_default();
            is_image |= matches!(&*kind, "image" | "image_url" | "input_image");
            is_media |= kind == "item_reference";
        }
        "image_url" | "file" | "file_data" | "input_audio" | "audio_url" | "video_url" => {
            is_image |= name == "image_url";
            is_media = true;
            inline_bytes += inline_length(value);
        }
        "source" if value.is_object() => {
            is_media = true;
            let mut is_text = false;
            value.each_member(|name, kind| {
                is_text |= name == "type" && kind.as_str().as_deref() != Some("base64")
            });
            inline_bytes += value
                .get("data")
                .filter(|_| !is_text)
                .map_or(0, |data| data.span().len());
            value
                .get("content")
                .inspect(|content| read_content(*content, demand, depth + 1));
        }
        "file_id" | "file_url" => is_media = true,
        _ => {}
    });
    demand.text_bytes -= inline_bytes as u64;
    match (is_image, is_media) {
        (true, _) => demand.images += 1,
        (false, true) => demand.unknowns += 1,
        (false, false) => {}
    }
}

fn inline_length(media: Value<'_>) -> usize {
    let data = ["url", "data", "file_data"]
        .into_iter()
        .find_map(|name| media.get(name));
    let data = data.or(Some(media).filter(|media| !media.is_object()));
    data.map_or(0, |data| data.span().len())
}

/// Whether it has a long run of base64. A few samples cost far less than a search.
fn seems_encoded(body: &[u8]) -> bool {
    let is_base64 = |byte: &u8| byte.is_ascii_alphanumeric() || b"+/-_\\".contains(byte);
    (body.chunks_exact(2048)).any(|chunk| chunk[..48].iter().all(is_base64))
}
