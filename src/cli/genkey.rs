//! `llm-gateway genkey`

use clap::Args;
use clap::builder::NonEmptyStringValueParser;

use super::print;
use crate::secret::{self, ADMIN_TOKEN_PREFIX, Digest, KEY_PREFIX};

#[derive(Args)]
pub struct Genkey {
    /// Also print an entry for the config, which holds only the hash
    #[arg(long, value_parser = NonEmptyStringValueParser::new())]
    name: Option<String>,
    /// Make an admin token
    #[arg(long)]
    admin: bool,
}

impl Genkey {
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
        // In the config, a single dollar could start a variable.
        let name = serde_json::Value::from(name.replace('$', "$$"));
        let digest = Digest::of(&secret);
        print(format_args!(
            "\n    - name: {name}\n      {hash_field}: \"{digest}\""
        ))
    }
}
