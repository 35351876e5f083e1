//! The first message each way. Its layout is the one thing that no later version may change.

use crate::{Error, ErrorKind, Party, Result};

/// The version of the protocol.
pub const VERSION: u16 = 1;
const MAGIC: &[u8; 7] = b"PermLLM";

/// The greeting of `party`: the magic, the oldest and newest version that it speaks, and its role.
pub fn encode(party: Party) -> Vec<u8> {
    [MAGIC.as_slice(), &VERSION.to_le_bytes(), &VERSION.to_le_bytes(), &[party as u8]].concat()
}

/// Checks a peer's greeting and returns its role, which is one of `expected`. Errors name the first.
pub fn decode(bytes: &[u8], expected: &[Party]) -> Result<Party> {
    let blamed = expected.first().copied().unwrap_or(Party::Agent);
    // A later version may append to its greeting.
    let Some(&[a, b, c, d, role, ..]) = bytes.strip_prefix(MAGIC) else {
        return Err(Error::protocol(blamed, "its greeting is not that of PermLLM"));
    };
    let (oldest, newest) = (u16::from_le_bytes([a, b]), u16::from_le_bytes([c, d]));
    if !(oldest..=newest).contains(&VERSION) {
        let detail = format!(
            "it speaks protocol versions {oldest} to {newest}, and this program speaks {VERSION}"
        );
        return Err(Error::new(blamed, ErrorKind::Version, detail));
    }
    let parties = [Party::Provider, Party::Dealer, Party::Agent];
    match parties.into_iter().find(|&party| party as u8 == role) {
        Some(party) if expected.contains(&party) => Ok(party),
        Some(party) => Err(Error::protocol(blamed, format!("its address leads to a {party}"))),
        None => Err(Error::protocol(blamed, "its greeting names no role")),
    }
}
