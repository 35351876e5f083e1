//! The provider's answer: one coefficient of a BFV ciphertext.
//!
//! Three things could betray the rest of the table, and each is removed. The body's other
//! coefficients are never computed. The mask is hidden by a fresh encryption of zero. The noise is
//! flooded.

use crate::noise::{self, SCALE_BITS};
use crate::ring::{Coefficients, DEGREE};
use crate::{Error, check_size};

/// The size of an encoded answer.
pub const ANSWER_BYTES: usize = (DEGREE + 1) * size_of::<u32>();

/// The bits that rounding to the wire's modulus, 2^32, takes away.
const ROUNDED_BITS: u32 = u128::BITS - u32::BITS;

/// An answer at full precision, not yet fit to be sent.
pub(crate) struct Answer {
    pub(crate) mask: Coefficients,
    /// The body's last coefficient, modulo 2^128.
    pub(crate) body: u128,
}

impl Answer {
    pub(crate) fn flood_and_encode(self) -> Result<Vec<u8>, Error> {
        let body = self.body.wrapping_add(noise::flood()?);
        let values = (0..DEGREE).map(|i| self.mask.switched(i)).chain([body]);
        let round = |value: u128| value.wrapping_add(1 << (ROUNDED_BITS - 1)) >> ROUNDED_BITS;
        Ok(values.flat_map(|value| (round(value) as u32).to_le_bytes()).collect())
    }
}

/// The scaled entry plus noise that an encoded answer holds, given the reversed secret.
pub(crate) fn phase(answer: &[u8], reversed: &[i8]) -> Result<u32, Error> {
    check_size("answer", answer.len(), ANSWER_BYTES)?;
    let values = answer.as_chunks().0.iter().map(|&bytes| u32::from_le_bytes(bytes));
    let weights = reversed.iter().chain(&[1]).map(|&weight| i32::from(weight).cast_unsigned());
    Ok(values
        .zip(weights)
        .fold(0, |sum, (value, weight)| sum.wrapping_add(value.wrapping_mul(weight))))
}

/// The entry nearest to `phase`.
pub(crate) fn entry(phase: u32) -> u32 {
    let scale_bits = SCALE_BITS - ROUNDED_BITS;
    phase.wrapping_add(1 << (scale_bits - 1)) >> scale_bits
}
