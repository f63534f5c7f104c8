//! Makes a request one that a provider accepts: its tools' names, its calls' ids, its turns.

use std::collections::{HashMap, HashSet};
use std::mem;

use sha2::{Digest, Sha256};

use super::{Block, Content, Request, Role, ToolChoice, cannot_carry};
use crate::json::Text;
use crate::types::ApiError;

const MAX_NAME_BYTES: usize = 64;

/// A tool as the client knows it.
#[derive(Clone, Default, PartialEq)]
pub struct ToolName {
    pub name: String,
    pub namespace: Option<String>,
    /// It takes free text, and not JSON.
    pub is_custom: bool,
}

/// The tools that the client knows by another name than the provider does.
#[derive(Clone, Default)]
pub struct ToolNames(HashMap<String, ToolName>);

impl ToolName {
    pub fn plain(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            ..Self::default()
        }
    }

    /// One that every provider takes. It follows from the client's name alone, so it is the same in
    /// every turn.
    pub fn on_the_wire(&self) -> String {
        let name = match self.namespace.as_deref() {
            // Codex's name for no namespace.
            None | Some("functions") => self.name.clone(),
            Some(namespace) => format!("{namespace}__{}", self.name),
        };
        let starts_well = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_');
        if starts_well && name.len() <= MAX_NAME_BYTES && name.chars().all(is_plain) {
            return name;
        }
        let readable = name.chars().map(|c| if is_plain(c) { c } else { '_' });
        let readable: String = readable.take(MAX_NAME_BYTES - 10).collect();
        format!(
            "{}{readable}_{}",
            if starts_well { "" } else { "_" },
            &hash(&name)[..8]
        )
    }
}

impl ToolNames {
    pub fn for_the_client(&self, on_the_wire: &str) -> ToolName {
        let renamed = self.0.get(on_the_wire).cloned();
        renamed.unwrap_or_else(|| ToolName::plain(on_the_wire))
    }
}

/// The ids that a provider takes for the calls in a conversation.
#[derive(Clone, Copy)]
pub enum IdRule {
    /// Letters, digits, `_` and `-`.
    Plain,
    UpToForty,
    /// Mistral's.
    NineLettersOrDigits,
}

impl IdRule {
    fn admits(self, id: &str) -> bool {
        match self {
            Self::Plain => (1..=64).contains(&id.len()) && id.chars().all(is_plain),
            Self::UpToForty => (1..=40).contains(&id.len()),
            Self::NineLettersOrDigits => {
                id.len() == 9 && id.chars().all(|c| c.is_ascii_alphanumeric())
            }
        }
    }

    fn make(self, seed: &str) -> String {
        match self {
            Self::NineLettersOrDigits => hash(seed)[..9].to_owned(),
            _ => format!("call_{}", &hash(seed)[..24]),
        }
    }
}

impl<'a> Request<'a> {
    /// Keeps the last definition of each tool, and gives the way back from their names.
    pub fn fit_tools(&mut self) -> Result<ToolNames, ApiError> {
        let mut names = HashMap::new();
        for tool in mem::take(&mut self.tools).into_iter().rev() {
            match names.insert(tool.name.on_the_wire(), tool.name.clone()) {
                None => self.tools.push(tool),
                Some(same) if same == tool.name => {}
                Some(other) => {
                    return Err(cannot_carry(
                        "tools",
                        format_args!("two tools that both flatten to `{}`", other.on_the_wire()),
                    ));
                }
            }
        }
        self.tools.reverse();
        let is_possible = match &self.tool_choice {
            Some(ToolChoice::Tool(name)) => names.contains_key(&name.on_the_wire()),
            Some(ToolChoice::Required) => !names.is_empty(),
            _ => true,
        };
        if !is_possible {
            return Err(cannot_carry(
                "tool_choice",
                "a tool that is hosted, or not among `tools`",
            ));
        }
        if names.is_empty() {
            (self.tool_choice, self.allows_parallel_calls) = (None, None);
        }
        names.retain(|on_the_wire, name| *name != ToolName::plain(on_the_wire));
        Ok(ToolNames(names))
    }

    /// An id that the provider would refuse, or that an earlier call has, gets another. That too is
    /// the same in every turn, or no prompt would stay cached.
    pub fn fit_ids(&mut self, rule: IdRule) {
        let (mut taken, mut renamed) = (HashSet::new(), HashMap::new());
        for block in self.messages.iter_mut().flat_map(|it| &mut it.blocks) {
            match &mut block.content {
                Content::Call { id, .. } if rule.admits(id) && taken.insert(id.clone()) => {}
                Content::Call { id, .. } => {
                    let new = rule.make(&format!("{}:{id}", taken.len()));
                    taken.insert(new.clone());
                    renamed.insert(mem::replace(id, new.clone()), new);
                }
                Content::Result { id, .. } => *id = renamed.get(id).unwrap_or(id).clone(),
                _ => {}
            }
        }
    }

    /// For the APIs that have one system prompt, and turns that alternate from the user's on, with
    /// results first and no blank text. `keeps` says which reasoning can go back.
    pub fn split_off_system(
        &mut self,
        keeps: fn(&super::ReasoningSignature) -> bool,
    ) -> Vec<Block<'a>> {
        let mut system = Vec::new();
        for mut message in mem::take(&mut self.messages) {
            message.blocks.retain(|block| match &block.content {
                Content::Text(text) => !text.is_blank(),
                Content::Reasoning(_, seal) => keeps(seal),
                _ => true,
            });
            match message.role {
                Role::System => system.extend(message.blocks),
                role => self.add(role, message.blocks),
            }
        }
        for message in &mut self.messages {
            message.blocks.sort_by_key(|block| !block.is_result());
        }
        if self.messages.first().is_none_or(|it| it.role != Role::User) {
            let turns = mem::take(&mut self.messages);
            self.add(Role::User, [Content::Text(Text::of(".")).into()]);
            self.messages.extend(turns);
        }
        system
    }
}

fn is_plain(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_' || c == '-'
}

fn hash(text: &str) -> String {
    hex::encode(Sha256::digest(text))
}
