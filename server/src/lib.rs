//! The provider: prepares a model and serves sessions.
