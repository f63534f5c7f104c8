//! The validated `routing` section of the config. Routes are referred to by index.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::{Comparison, HeuristicRule};
use crate::providers::ProviderType;

pub struct RoutingSettings {
    /// Never empty.
    pub routes: Vec<Route>,
    pub default_route: usize,
    pub allows_explicit_model: bool,
    /// Each layer is `None` while it is off.
    pub rules: Option<Vec<HeuristicRule>>,
    pub semantic: Option<SemanticSettings>,
    pub classifier: Option<ClassifierSettings>,
}

pub struct Route {
    pub name: String,
    /// Any model name that a client could send.
    pub model: String,
    pub description: String,
    pub examples: Vec<String>,
}

#[derive(Clone)]
pub struct SemanticSettings {
    pub model: EmbeddingModel,
    pub comparison: Comparison,
    /// The best route is chosen if its score is at least this.
    pub threshold: f32,
    /// A score from this up to `threshold` goes to the classifier.
    pub ambiguous_threshold: f32,
    pub timeout: Duration,
    pub cache: Option<CacheSettings>,
}

#[derive(Clone)]
pub struct ClassifierSettings {
    pub model: RemoteModel,
    /// The type of the model's provider.
    pub provider_type: &'static ProviderType,
    pub confidence_threshold: f32,
    pub timeout: Duration,
    pub cache: Option<CacheSettings>,
}

#[derive(Clone, Copy)]
pub struct CacheSettings {
    pub size: usize,
    pub ttl: Duration,
}

#[derive(Clone, PartialEq)]
pub enum EmbeddingModel {
    Builtin(ModelSource),
    Remote(RemoteModel),
}

#[derive(Clone, PartialEq)]
pub enum ModelSource {
    Folder(PathBuf),
    /// A model id on the Hugging Face hub.
    Hub(String),
}

impl ModelSource {
    pub const DEFAULT_ID: &str = "Xenova/all-MiniLM-L6-v2";
    /// The ONNX graph and the tokenizer, relative to the model's folder.
    pub const FILES: [&str; 2] = ["onnx/model.onnx", "tokenizer.json"];
}

/// A model at one of the config's providers.
#[derive(Clone, PartialEq)]
pub struct RemoteModel {
    pub provider: Arc<str>,
    pub name: String,
}
