//! An encrypted one-hot vector, and its dot product with a table.
//!
//! The vector is cut into blocks of n entries, each the coefficients of one BFV ciphertext. The
//! masks come from a seed. The bodies only ever meet the table in a plain dot product, so they
//! travel already switched to a power of two, where every string of bytes is in range.

use std::fmt;

use zeroize::Zeroizing;

use crate::answer::Answer;
use crate::noise::{self, SCALE_BITS};
use crate::ring::{DEGREE, Poly, Seed};
use crate::{Error, MAX_LEN, PublicKey, check_size, ffi};

/// The size of an encoded query for a table of `len` entries.
pub const fn query_bytes(len: usize) -> usize {
    len.saturating_mul(noise::coefficient_bytes(len)).saturating_add(size_of::<Seed>())
}

/// A query that the provider can answer once. It takes its encoded size and 64 KiB of memory.
pub struct Query {
    len: usize,
    seed: Seed,
    bodies: Vec<u8>,
    /// A fresh encryption of zero, which the dot product is added to: its mask, and the last
    /// coefficient of its body.
    zero: (Zeroizing<Poly>, u128),
}

impl Query {
    /// Reads what [`SecretKey::query`](crate::SecretKey::query) wrote for a table of `len` entries,
    /// and does the work that does not need the table.
    pub fn decode(key: &PublicKey, len: usize, bytes: &[u8]) -> Result<Self, Error> {
        check_len(len)?;
        check_size("query", bytes.len(), query_bytes(len))?;
        let (seed, bodies) = bytes.split_first_chunk().expect("the size counts the seed");
        let zero = ffi::encrypt_zero_with_public(&key.0)?;
        let body = ffi::interpolate(zero.body)?.switched(DEGREE - 1);
        let zero = (Zeroizing::new(zero.mask), body);
        Ok(Self { len, seed: *seed, bodies: bodies.to_vec(), zero })
    }

    /// Encrypts the entry that was asked for, in [`ANSWER_BYTES`](crate::ANSWER_BYTES) bytes that
    /// say nothing of the others. `table` has `len` entries, each below `len`.
    pub fn answer(self, table: &[u32]) -> Result<Vec<u8>, Error> {
        self.select(table)?.flood_and_encode()
    }

    /// The dot product, re-randomised. Its noise still depends on the whole table.
    pub(crate) fn select(self, table: &[u32]) -> Result<Answer, Error> {
        check_size("table", table.len(), self.len)?;
        if table.iter().copied().fold(0, u32::max) as usize >= self.len {
            return Err(Error::Range("an entry of the table"));
        }
        let (mut mask, mut body) = (Poly::clone(&self.zero.0), self.zero.1);
        for (position, block) in table.chunks(DEGREE).enumerate() {
            ffi::multiply_add(&Poly::expand(&self.seed, position), block, &mut mask)?;
        }
        let width = noise::coefficient_bytes(self.len);
        for (packed, &entry) in self.bodies.chunks_exact(width).zip(table) {
            body = body.wrapping_add(unpack(packed).wrapping_mul(entry.into()));
        }
        Ok(Answer { mask: ffi::interpolate(mask)?, body })
    }
}

impl fmt::Debug for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Query").field("len", &self.len).finish_non_exhaustive()
    }
}

/// Encodes a fresh encryption of the vector of `len` entries that is one at `index`.
pub(crate) fn encrypt(secret: &Poly, len: usize, index: usize) -> Result<Vec<u8>, Error> {
    check_len(len)?;
    if index >= len {
        return Err(Error::Range("the index"));
    }
    let seed: Seed = crate::random()?;
    let dropped = size_of::<u128>() - noise::coefficient_bytes(len);
    let mut bytes = Vec::with_capacity(query_bytes(len));
    bytes.extend(seed);
    for (position, start) in (0..len).step_by(DEGREE).enumerate() {
        let zero = ffi::encrypt_zero_with_secret(secret, &Poly::expand(&seed, position))?;
        for i in 0..DEGREE.min(len - start) {
            let message = u128::from(start + i == index) << SCALE_BITS;
            bytes.extend(&zero.switched(i).wrapping_add(message).to_le_bytes()[dropped..]);
        }
    }
    Ok(bytes)
}

/// The middle of the range of coefficients whose top bytes are `packed`: 8 bytes or more.
fn unpack(packed: &[u8]) -> u128 {
    // Two overlapping words are far quicker than a copy of variable length.
    let word = |bytes: Option<&[u8; 8]>| bytes.map_or(0, |&bytes| u64::from_le_bytes(bytes));
    let (low, high) = (word(packed.first_chunk()), word(packed.last_chunk()));
    let dropped_bits = 128 - 8 * packed.len();
    (u128::from(high) << 64) | (u128::from(low) << dropped_bits) | (1 << (dropped_bits - 1))
}

fn check_len(len: usize) -> Result<(), Error> {
    if (1..=MAX_LEN).contains(&len) { Ok(()) } else { Err(Error::Length(len)) }
}
