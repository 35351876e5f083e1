//! Websocket links between the parties.
