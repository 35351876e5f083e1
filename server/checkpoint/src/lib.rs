//! Reads GGUF files and Hugging Face checkpoints.
