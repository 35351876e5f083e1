//! The agent's local web service: chat page, conversations and API.
