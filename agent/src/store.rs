//! Conversations and settings in SQLite.

use std::fs::{self, DirBuilder, OpenOptions, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

use rusqlite::types::Type;
use rusqlite::{Connection, OptionalExtension, Row, TransactionBehavior, params};
use serde::de::DeserializeOwned;

use crate::protocol::{ChatId, Settings, Summary, Turn};

/// Each step takes the schema to the next version, and `user_version` counts the steps taken.
/// `ending`, `cost` and `settings.value` hold the JSON of `End`, `Cost` and `Settings`.
const MIGRATIONS: [&str; 1] = ["
    CREATE TABLE conversations (
        id INTEGER PRIMARY KEY,
        title TEXT NOT NULL,
        updated INTEGER NOT NULL
    ) STRICT;
    CREATE TABLE turns (
        conversation INTEGER NOT NULL REFERENCES conversations ON DELETE CASCADE,
        position INTEGER NOT NULL,
        prompt TEXT NOT NULL,
        reply TEXT NOT NULL,
        ending TEXT NOT NULL,
        cost TEXT NOT NULL,
        sample BLOB NOT NULL,
        PRIMARY KEY (conversation, position)
    ) STRICT;
    CREATE TABLE settings (id INTEGER PRIMARY KEY CHECK (id = 0), value TEXT NOT NULL) STRICT;
"];

/// Deleted text is overwritten, and no copy stays in a write-ahead log or a temporary file.
const PRAGMAS: &str = "
    PRAGMA foreign_keys = ON;
    PRAGMA journal_mode = DELETE;
    PRAGMA secure_delete = ON;
    PRAGMA synchronous = FULL;
    PRAGMA temp_store = MEMORY;
";

/// Why the store failed. No variant quotes a conversation.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error(
        "they were written by a newer PermLLM (schema {0}, and this one reads up to {known}), so \
         upgrade it or choose another --data-dir",
        known = MIGRATIONS.len()
    )]
    Newer(u32),
}

pub type Result<T> = std::result::Result<T, Error>;

pub struct Store {
    db: Connection,
}

impl Store {
    /// Opens or creates the store in `folder`, and makes both private to this user.
    pub fn open(folder: &Path) -> Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        fs::set_permissions(folder, Permissions::from_mode(0o700))?;
        // SQLite gives its journal the permissions of the database.
        let path = folder.join("chats.sqlite");
        let file = OpenOptions::new().append(true).create(true).mode(0o600).open(&path)?;
        file.set_permissions(Permissions::from_mode(0o600))?;
        drop(file);
        Self::migrate(Connection::open(path)?)
    }

    /// A store that never touches the disk.
    pub fn in_memory() -> Result<Self> {
        Self::migrate(Connection::open_in_memory()?)
    }

    /// Every conversation, the latest first.
    pub fn list(&self) -> Result<Vec<Summary>> {
        let sql = "SELECT id, title, updated FROM conversations ORDER BY updated DESC";
        let mut query = self.db.prepare(sql)?;
        let rows = query.query_map([], |row| {
            let chat = ChatId { number: row.get(0)?, temporary: false };
            Ok(Summary { chat, title: row.get(1)?, updated: row.get(2)?, excerpt: None })
        })?;
        Ok(rows.collect::<rusqlite::Result<_>>()?)
    }

    pub fn title(&self, chat: ChatId) -> Result<Option<String>> {
        let sql = "SELECT title FROM conversations WHERE id = ?";
        Ok(self.db.query_row(sql, [chat.number], |row| row.get(0)).optional()?)
    }

    pub fn turns(&self, chat: ChatId) -> Result<Vec<Turn>> {
        let mut query = self.db.prepare(
            "SELECT prompt, reply, ending, cost, sample FROM turns
             WHERE conversation = ? ORDER BY position",
        )?;
        let rows = query.query_map([chat.number], |row| {
            Ok(Turn {
                prompt: row.get(0)?,
                reply: row.get(1)?,
                end: json(row, 2)?,
                cost: json(row, 3)?,
                sample: row.get(4)?,
            })
        })?;
        Ok(rows.collect::<rusqlite::Result<_>>()?)
    }

    /// Makes `turn` the last of its conversation, at `position`, in one transaction.
    pub fn begin_turn(&self, chat: ChatId, title: &str, position: u32, turn: &Turn) -> Result<()> {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64;
        let transaction = self.db.unchecked_transaction()?;
        self.db.execute(
            "INSERT INTO conversations VALUES (?1, ?2, ?3)
             ON CONFLICT DO UPDATE SET title = ?2, updated = ?3",
            params![chat.number, title, now],
        )?;
        self.db.execute(
            "DELETE FROM turns WHERE conversation = ? AND position >= ?",
            params![chat.number, position],
        )?;
        self.db.execute(
            "INSERT INTO turns VALUES (?, ?, ?, '', '', '', x'')",
            params![chat.number, position, turn.prompt],
        )?;
        self.save_reply(chat, position, turn)?;
        Ok(transaction.commit()?)
    }

    /// Stores all of a turn but its prompt. A turn that has been deleted stays so.
    pub fn save_reply(&self, chat: ChatId, position: u32, turn: &Turn) -> Result<()> {
        let (end, cost) = (serde_json::to_string(&turn.end)?, serde_json::to_string(&turn.cost)?);
        self.db.execute(
            "UPDATE turns SET reply = ?, ending = ?, cost = ?, sample = ?
             WHERE conversation = ? AND position = ?",
            params![turn.reply, end, cost, turn.sample, chat.number, position],
        )?;
        Ok(())
    }

    pub fn rename(&self, chat: ChatId, title: &str) -> Result<()> {
        let sql = "UPDATE conversations SET title = ? WHERE id = ?";
        self.db.execute(sql, params![title, chat.number])?;
        Ok(())
    }

    pub fn delete(&self, chat: ChatId) -> Result<()> {
        self.db.execute("DELETE FROM conversations WHERE id = ?", [chat.number])?;
        // Rows that once moved between pages can leave copies that `secure_delete` does not see.
        // Rewriting the file needs free space, and the delete stands without it.
        if let Err(error) = self.db.execute_batch("VACUUM") {
            tracing::warn!("the conversations were not compacted after a delete: {error}");
        }
        Ok(())
    }

    pub fn settings(&self) -> Result<Settings> {
        let stored = self.db.query_row("SELECT value FROM settings", [], |row| json(row, 0));
        Ok(stored.optional()?.unwrap_or_default())
    }

    pub fn save_settings(&self, settings: &Settings) -> Result<()> {
        let sql = "INSERT OR REPLACE INTO settings VALUES (0, ?)";
        self.db.execute(sql, [serde_json::to_string(settings)?])?;
        Ok(())
    }

    fn migrate(mut db: Connection) -> Result<Self> {
        db.busy_timeout(Duration::from_secs(5))?;
        // Before any pragma, since one could alter a file that is not ours to alter.
        pending(&db)?;
        db.execute_batch(PRAGMAS)?;
        let transaction = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let steps = pending(&transaction)?;
        if !steps.is_empty() {
            transaction.execute_batch(&steps.concat())?;
            transaction.pragma_update(None, "user_version", MIGRATIONS.len() as u32)?;
        }
        transaction.commit()?;
        Ok(Self { db })
    }
}

/// The migrations that `db` has yet to take.
fn pending(db: &Connection) -> Result<&'static [&'static str]> {
    let version: u32 = db.pragma_query_value(None, "user_version", |row| row.get(0))?;
    MIGRATIONS.get(version as usize..).ok_or(Error::Newer(version))
}

fn json<T: DeserializeOwned>(row: &Row<'_>, column: usize) -> rusqlite::Result<T> {
    // The parser's own message could quote the column.
    serde_json::from_str(&row.get::<_, String>(column)?).map_err(|_| {
        rusqlite::Error::FromSqlConversionFailure(column, Type::Text, "malformed JSON".into())
    })
}
