//! OpenAI's API: Chat Completions, Responses, embeddings, images and audio.

use serde_json::{Value, json};

use super::{ModelEntry, Protocol, common_error_type};
use crate::secret::mask_gateway_secrets;
use crate::types::ApiError;

pub struct OpenAi;

impl Protocol for OpenAi {
    fn error_body(&self, error: &ApiError) -> Value {
        let error_type = match error.status().as_u16() {
            500.. => "server_error",
            _ => common_error_type(error),
        };
        json!({"error": {
            "message": mask_gateway_secrets(&error.to_string()),
            "type": error_type,
            "param": error.param(),
            "code": error.code(),
        }})
    }

    fn model_entry(&self, model: &ModelEntry<'_>) -> Value {
        json!({
            "id": model.id,
            "object": "model",
            "created": model.created,
            "owned_by": model.owner,
        })
    }

    fn model_list(&self, entries: Vec<Value>) -> Value {
        json!({"object": "list", "data": entries})
    }
}
