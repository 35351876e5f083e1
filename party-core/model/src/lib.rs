//! The transformer, written once, and its float32 reference.

pub mod card;
mod checkpoint;
mod shape;

pub use card::Card;
pub use checkpoint::{Checkpoint, Tensor};
pub use shape::{Activation, Attention, Axis, Norm, Residual, RotaryPair, Shape};

/// A model cannot be read or is not supported. The message names the cause.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct ModelError(String);

impl ModelError {
    /// An error with this message.
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}
