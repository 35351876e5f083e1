//! The agent's end of a private inference session.
