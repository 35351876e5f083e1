//! Seeds, and the masks and permutations that they expand to.

mod label;
mod masks;
mod seed;
mod shuffle;
mod stream;

pub(crate) use label::{Counters, Label, Mask, Supply};
pub(crate) use masks::Masks;
pub use seed::Seed;
pub(crate) use shuffle::Shuffle;
pub(crate) use stream::{Cipher, Stream};
