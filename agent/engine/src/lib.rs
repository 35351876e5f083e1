//! Turns messages into streamed replies over a private session.
