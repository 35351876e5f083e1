//! `permllm keys`.

use anyhow::Result;
use permllm_server::keys::{Entry, Keys};

use crate::flags::Common;
use crate::terminal;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a key and print it. Only its hash is kept
    Create {
        /// Whom it is for
        name: String,
        /// The most tokens that it may use, of prompts and replies together
        #[arg(long, value_name = "TOKENS", default_value_t = 20_000)]
        quota: u64,
    },
    /// List the keys, and the tokens that each has used
    List {
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Change a key's quota. What it has used still counts
    Quota {
        /// The key's id or name
        key: String,
        /// The new quota
        tokens: u64,
    },
    /// End a key, in open sessions too
    Revoke {
        /// The key's id or name
        key: String,
    },
}

pub fn run(command: Command, common: &Common) -> Result<()> {
    let keys = Keys::new(&common.data_dir()?);
    match command {
        Command::Create { name, quota } => terminal::print(keys.create(&name, quota)?),
        Command::List { json: true } => terminal::print_json(&keys.list()?),
        Command::List { json: false } => {
            terminal::print(format!(
                "{:8}  {:7}  {:>12}  {:>12}  NAME",
                "ID", "STATE", "USED", "QUOTA"
            ))?;
            keys.list()?.into_iter().try_for_each(|Entry { id, name, quota, used, revoked }| {
                let state = if revoked { "revoked" } else { "live" };
                terminal::print(format!("{id:8}  {state:7}  {used:>12}  {quota:>12}  {name}"))
            })
        }
        Command::Quota { key, tokens } => Ok(keys.set_quota(&key, tokens)?),
        Command::Revoke { key } => Ok(keys.revoke(&key)?),
    }
}
