//! Checkpoints, sound and unsound, through the crate's public interface.

mod bad_files;
mod bad_settings;
mod cards;
mod fetching;
mod mock_hub;
mod outputs;
mod scratch;
mod text;
mod variants;
