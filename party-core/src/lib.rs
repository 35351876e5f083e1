//! The protocols of all three parties, without sockets.
