//! The noise budget, and the precision that it leaves for a query's coefficients.
//!
//! Values are switched to the modulus 2^128, where one unit modulo q is a little over 2^20 and an
//! entry m is m·2^108. With n = 4096:
//!
//! 1. OpenFHE's errors have σ = 3.19 and are cut at 39. With the switch, that is under 40·2^20.
//! 2. A query keeps the top w bytes of each coefficient, which adds at most 2^(127-8w).
//! 3. The answer weighs `len` coefficients by entries below `len`, so its noise is under
//!    len²·(40·2^20 + 2^(127-8w)). The encryption of zero adds u·e + e₀ + e₁·s for ternary u and s:
//!    under (2n + 1)·40·2^20.
//! 4. [`coefficient_bytes`] takes the least w that keeps the total under 2^66. That is a worst case
//!    over all tables and errors, not an estimate. The longest table needs w = 13.
//! 5. The flood is uniform in ±2^106. Shifting it by less than 2^66 moves its distribution by less
//!    than 2^-41, so the answers for two tables that agree at the index are within 2^-40.
//! 6. Rounding the answer to 32 bits comes after the flood, so it reveals nothing. It adds n + 1
//!    independent terms within ±2^95. Decryption fails only if the total reaches 2^107, so if these
//!    reach 1023·2^96: by Hoeffding's inequality, with probability under 2^-700.

use crate::ring::DEGREE;
use crate::{Error, MAX_LEN};

/// An entry sits this many bits up.
pub(crate) const SCALE_BITS: u32 = u128::BITS - MAX_LEN.ilog2();

/// The noise that depends on the table is below 2 to this power.
pub(crate) const NOISE_BITS: u32 = 66;

/// The flood is within plus or minus 2 to this power.
pub(crate) const FLOOD_BITS: u32 = NOISE_BITS + 40;

const FRESH_ERROR: u128 = 40 << 20;
const WIDEST: usize = 13;

const _: () = assert!(worst_case(MAX_LEN, WIDEST) < 1 << NOISE_BITS);
const _: () = assert!(FLOOD_BITS + 2 == SCALE_BITS);

/// How many bytes of each coefficient a query for a table of `len` entries keeps.
pub(crate) const fn coefficient_bytes(len: usize) -> usize {
    let mut width = WIDEST;
    while len <= MAX_LEN && len > 0 && worst_case(len, width - 1) < 1 << NOISE_BITS {
        width -= 1;
    }
    width
}

/// Fresh noise that drowns whatever the table left in an answer.
pub(crate) fn flood() -> Result<u128, Error> {
    let uniform = i128::from_le_bytes(crate::random()?);
    Ok((uniform >> (i128::BITS - 1 - FLOOD_BITS)).cast_unsigned())
}

const fn worst_case(len: usize, width: usize) -> u128 {
    let coefficient = FRESH_ERROR + (1 << (127 - 8 * width));
    (len as u128).pow(2) * coefficient + (2 * DEGREE as u128 + 1) * FRESH_ERROR
}
