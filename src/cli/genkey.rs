//! `llm-gateway genkey`: generates a key or an admin token for the config.

use clap::Args;
use clap::builder::NonEmptyStringValueParser;

use super::print;
use crate::secret::{self, ADMIN_TOKEN_PREFIX, Digest, KEY_PREFIX};

#[derive(Args)]
pub struct GenkeyCommand {
    /// Also print a config entry with this name, which holds only the hash
    #[arg(long, value_parser = NonEmptyStringValueParser::new())]
    name: Option<String>,
    /// Generate an admin token instead of a key
    #[arg(long)]
    admin: bool,
}

impl GenkeyCommand {
    pub fn execute(self) -> anyhow::Result<()> {
        let (prefix, hash_field) = if self.admin {
            (ADMIN_TOKEN_PREFIX, "token_sha256")
        } else {
            (KEY_PREFIX, "key_sha256")
        };
        let secret = secret::generate(prefix)?;
        print(&secret)?;
        let Some(name) = self.name else {
            return Ok(());
        };
        // In the config, an unescaped `$` could start a variable reference.
        let name = serde_json::Value::from(name.replace('$', "$$"));
        let digest = Digest::sha256(&secret);
        print(format_args!(
            "\n    - name: {name}\n      {hash_field}: \"{digest}\""
        ))
    }
}
