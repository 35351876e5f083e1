//! The agent's OpenAI-compatible API.
