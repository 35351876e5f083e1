//! Typed access to a JSON config or to a GGUF file's metadata.

use std::path::Path;

use serde::Deserialize;
use serde_json::{Map, Value};

use crate::file::{ModelFile, file_name, is_listed};
use crate::{Context, Result};

/// Named values, and the file that they are from. A null value counts as absent.
pub struct Settings {
    pub origin: String,
    pub values: Map<String, Value>,
}

impl Settings {
    pub fn read(path: &Path) -> Result<Self> {
        let file = ModelFile::open(path)?;
        let values = serde_json::from_str(&file.text()?);
        let values = values.context(format_args!("{} is not a JSON object", file.name))?;
        Ok(Self { origin: file.name.clone(), values })
    }

    /// Reads a file that a checkpoint need not have.
    pub fn read_optional(path: &Path) -> Result<Self> {
        if is_listed(path) {
            return Self::read(path);
        }
        Ok(Self { origin: file_name(path), values: Map::new() })
    }

    pub fn value(&self, key: &str) -> Option<&Value> {
        self.values.get(key).filter(|value| !value.is_null())
    }

    pub fn get<'a, T: Deserialize<'a>>(&'a self, key: &str) -> Result<Option<T>> {
        let value = self.value(key).map(T::deserialize).transpose();
        value.context(format_args!("`{key}` in {}", self.origin))
    }

    pub fn or<'a, T: Deserialize<'a>>(&'a self, key: &str, default: T) -> Result<T> {
        Ok(self.get(key)?.unwrap_or(default))
    }

    pub fn require<'a, T: Deserialize<'a>>(&'a self, key: &str) -> Result<T> {
        self.get(key)?.context(format_args!("{} has no `{key}`", self.origin))
    }

    /// The default stands in for a key that is left out, but not for one that is set to null.
    pub fn nullable(&self, key: &str, default: Option<usize>) -> Result<Option<usize>> {
        if self.values.contains_key(key) { self.get(key) } else { Ok(default) }
    }

    /// The settings in a nested object, unless it is absent or empty.
    pub fn section(&self, key: &str) -> Result<Option<Self>> {
        let values = self.get::<Map<_, _>>(key)?.filter(|values| !values.is_empty());
        Ok(values.map(|values| Self { origin: format!("`{key}` of {}", self.origin), values }))
    }

    /// Whether the value is anything but absent, false, zero or empty.
    pub fn is_set(&self, key: &str) -> bool {
        self.value(key).is_some_and(|value| match value {
            Value::Null => false,
            Value::Bool(set) => *set,
            Value::Number(number) => number.as_f64() != Some(0.0),
            Value::String(text) => !text.is_empty(),
            Value::Array(items) => !items.is_empty(),
            Value::Object(entries) => !entries.is_empty(),
        })
    }

    /// Refuses options, each given with what it asks for, that would change the result.
    pub fn forbid(&self, options: &[(&str, &str)]) -> Result<()> {
        match options.iter().find(|(key, _)| self.is_set(key)) {
            Some((key, what)) => self.unsupported(key, what),
            None => Ok(()),
        }
    }

    pub fn unsupported<T>(&self, key: &str, what: &str) -> Result<T> {
        refuse!("`{key}` in {} asks for {what}, which is not supported", self.origin)
    }
}
