//! Exact truncation in the ring. The paper's reals need none.
//!
//! Shifting each share right is wrong whenever the shares' sum wraps. So they are first *lifted*
//! to Z_2^128, where a wrap falls outside the 64 bits that are kept.
//!
//! For `|x| < 2^62` the provider adds 2^62, so that the sum's top bit is clear. The shares then
//! wrap exactly when either has its top bit `b_i` set: `w = b0 + b1 − b0·b1`. Each party opens
//! `e_i = b_i ⊕ a_i` for a random bit `a_i`, and the dealer shares `a0·a1`. With `s_i = 1 − 2·e_i`,
//! we have `b_i = e_i + s_i·a_i`, and so
//!
//! ```text
//! b0·b1  =  e0·e1  +  e1·s0·a0  +  e0·s1·a1  +  s0·s1·(a0·a1)
//! ```
//!
//! in which each term is known to one party or is shared already.

use permllm_model::{Node, Rows};

use super::{Dealing, Role, Side};
use crate::Result;
use crate::domain::{Format, Ring};
use crate::random::Mask;

/// Turns shares of `x` modulo 2^64 into shares modulo 2^128, for one bit from each party.
pub(crate) fn lift(side: &mut Side<Ring>, node: Node, x: &Rows<u64>) -> Result<Vec<u128>> {
    let leads = u64::from(side.role == Role::Provider);
    let offset = leads << 62;
    let shifted = || x.values().iter().map(|x| x.wrapping_add(offset));
    let a = side.masks.draw(node, Mask::Bit, x.widths())?;
    let mine: Vec<u64> = shifted().zip(a.values()).map(|(x, a)| (x >> 63) ^ (a & 1)).collect();
    side.channel.send(&mine, Format::BIT)?;
    let theirs = side.receive(x.widths(), Format::BIT)?;
    let a0_a1 = side.dealt_share(node, x.widths())?;

    let sign = |e: u64| 1u64.wrapping_sub(2 * e);
    let lifted = shifted().zip(mine).zip(theirs.values()).zip(a0_a1.values());
    Ok(lifted
        .map(|(((x, mine), &theirs), &a0_a1)| {
            let (b, a) = (x >> 63, (x >> 63) ^ mine);
            let b0_b1 = (leads * mine * theirs)
                .wrapping_add(sign(mine).wrapping_mul(theirs * a))
                .wrapping_add(sign(mine ^ theirs).wrapping_mul(a0_a1));
            let wrap = u128::from(b.wrapping_sub(b0_b1)) << 64;
            u128::from(x).wrapping_sub(wrap).wrapping_sub(u128::from(offset))
        })
        .collect())
}

pub(crate) fn deal(dealing: &mut Dealing<Ring>, node: Node, widths: &[usize]) -> Result<()> {
    let a0 = dealing.provider.draw(node, Mask::Bit, widths)?;
    let a1 = dealing.agent.draw(node, Mask::Bit, widths)?;
    let product = a0.values().iter().zip(a1.values()).map(|(a0, a1)| a0 & a1 & 1).collect();
    dealing.share(node, Rows::new(product, widths))
}

/// A share of a lifted value divided by `2^bits`, for `bits ≤ 64`, rounded up or down at random.
///
/// The two floors lose between 0 and 2 units together, and the provider puts one back.
#[inline]
pub(crate) fn shift(role: Role, x: u128, bits: u32) -> u64 {
    ((x >> bits) as u64).wrapping_add(u64::from(role == Role::Provider))
}
