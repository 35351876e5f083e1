//! The permllm command.
