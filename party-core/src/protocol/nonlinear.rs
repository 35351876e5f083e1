//! `y = f(x)`, computed by the agent on a permuted `x`: the paper's SecureNonlinear, which is
//! SecurePerm there and back.
//!
//! The agent's share λ of `x` is early, which saves the paper's first flight:
//!
//! ```text
//! dealer   → provider   π(λ) − r1  and  π⁻¹(r) − v       offline
//! provider → agent      π(x − λ) + the first  =  π(x) − r1
//! agent    → provider   f(π(x)) − r
//! provider              π⁻¹ of that + the second  =  y − v
//! ```
//!
//! The agent decodes, works in floating point and encodes again, so rescaling is free.

use permllm_model::{Function, Node, Rows};

use super::{Dealing, Role, Shares, Side};
use crate::domain::{Domain, Element, Format};
use crate::random::{Mask, Shuffle};
use crate::{Error, ErrorKind, Party, Result};

pub(crate) fn run<D: Domain>(
    side: &mut Side<D>,
    node: Node,
    f: Function,
    x: &Shares<D>,
) -> Result<Shares<D>> {
    let (widths, format) = (f.output_widths(x.widths()), Format::output(node.op));
    match side.role {
        Role::Provider => {
            let shuffle = side.masks.shuffle(node, f.groups(), &widths)?;
            show(side, node, &shuffle, x)?;
            let reply = side.receive(&widths, format)?;
            Ok(shuffle.undo(&reply).plus(&side.dealt.take(node, &widths)?))
        }
        Role::Agent => {
            // Let the last flight go first: the provider works on it while masks are drawn here.
            side.channel.reader()?;
            let r = side.masks.draw(node, Mask::Reply, &widths)?;
            let v = side.masks.draw(node, Mask::Share, &widths)?;
            let y = f.apply(&see(side, node, x.widths())?);
            let encoded = y.values().iter().map(|&y| D::Number::encode(y, format)).collect();
            side.send(&Rows::new(encoded, &widths).minus(&r), format)?;
            Ok(v)
        }
    }
}

pub(crate) fn deal<D: Domain>(
    dealing: &mut Dealing<D>,
    node: Node,
    f: Function,
    x: &Shares<D>,
) -> Result<Shares<D>> {
    let widths = f.output_widths(x.widths());
    let shuffle = dealing.provider.shuffle(node, f.groups(), &widths)?;
    deal_show(dealing, node, &shuffle, x)?;
    let r = dealing.agent.draw(node, Mask::Reply, &widths)?;
    let v = dealing.agent.draw(node, Mask::Share, &widths)?;
    dealing.correct(&shuffle.undo(&r).minus(&v))?;
    Ok(v)
}

/// The provider's half of showing `π(x)` to the agent.
///
/// Low bits are dropped only from the finished sum. Dropping them from its terms would leave a
/// rounding error that depends on `π(λ)`, from which the agent could learn about π.
pub(super) fn show<D: Domain>(
    side: &mut Side<D>,
    node: Node,
    shuffle: &Shuffle,
    x: &Shares<D>,
) -> Result<()> {
    let correction = side.dealt.take(node, x.widths())?;
    side.send(&shuffle.apply(x).plus(&correction), Format::shown(node.op))
}

/// The agent's half: `π(x)` in plaintext, if it is within the limit.
pub(super) fn see<D: Domain>(
    side: &mut Side<D>,
    node: Node,
    widths: &[usize],
) -> Result<Rows<f32>> {
    let (format, limit) = (Format::shown(node.op), Format::limit(node.op));
    let r1 = side.masks.draw(node, Mask::Shown, widths)?;
    let shown = side.receive(widths, format)?.plus(&r1);
    let x: Vec<f32> = shown.values().iter().map(|x| x.decode(format)).collect();
    // Magnitudes are ordered as their bits are, and NaN is above them all.
    let largest = x.iter().fold(0, |most, x| most.max(x.abs().to_bits()));
    if largest >= limit.to_bits() {
        let detail = format!("a value at {node} is beyond ±{limit}, so the reply was given up");
        return Err(Error::new(Party::Agent, ErrorKind::Overflow, detail));
    }
    let fraction = f32::from_bits(largest) / limit;
    if side.peak.is_none_or(|(peak, _)| fraction > peak) {
        side.peak = Some((fraction, node));
    }
    Ok(Rows::new(x, widths))
}

/// The dealer's half.
pub(super) fn deal_show<D: Domain>(
    dealing: &mut Dealing<D>,
    node: Node,
    shuffle: &Shuffle,
    x: &Shares<D>,
) -> Result<()> {
    let r1 = dealing.agent.draw(node, Mask::Shown, x.widths())?;
    dealing.correct(&shuffle.apply(x).minus(&r1))
}
