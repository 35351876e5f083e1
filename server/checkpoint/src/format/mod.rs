//! The containers of tensors. Each reader looks at a file's header alone.

pub mod gguf;
mod pickle;
pub mod safetensors;
pub mod torch;
