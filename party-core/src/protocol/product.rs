//! The product of a shared row with a shared matrix that grows: the paper's SecureMul_G.
//!
//! It is Beaver's multiplication, in which the matrix's mask B stays, so that only new rows are
//! ever opened. With `E = x − A` and `F = M − B` open, and `A·B` dealt:
//!
//! ```text
//! x·M  =  E·(F + B0) + A0·F     the provider's
//!      +  E·B1       + A1·F     the agent's
//!      +  A·B
//! ```

use permllm_model::{Cache, Node, Op, Rows, Shape};

use super::{Dealing, Role, Shares, Side};
use crate::Result;
use crate::domain::{Domain, Element, Format};
use crate::random::Mask;

/// A factor less its mask, which both parties know, and this party's share of the mask.
pub(crate) struct Opened<N> {
    difference: Rows<N>,
    mask: Rows<N>,
}

/// Opens several factors in one flight each way.
pub(crate) fn open<D: Domain, const COUNT: usize>(
    side: &mut Side<D>,
    factors: [(Node, Shares<D>); COUNT],
) -> Result<[Opened<D::Number>; COUNT]> {
    let nodes = factors.each_ref().map(|(node, _)| *node);
    let mut opened = factors.map(|(_, share)| Opened { difference: share, mask: Rows::default() });
    for (&node, Opened { difference, mask }) in nodes.iter().zip(&mut opened) {
        *mask = side.masks.draw(node, Mask::Operand, difference.widths())?;
        *difference = std::mem::take(difference).minus(mask);
        side.send(difference, Format::output(node.op))?;
    }
    for (node, Opened { difference, .. }) in nodes.iter().zip(&mut opened) {
        *difference = side.receive(difference.widths(), Format::output(node.op))?.plus(difference);
    }
    Ok(opened)
}

/// Opens a factor of which the agent's share is early. That share is the agent's mask, so only the
/// provider has anything to send.
pub(crate) fn open_early<D: Domain>(
    side: &mut Side<D>,
    node: Node,
    x: Shares<D>,
) -> Result<Opened<D::Number>> {
    let format = Format::output(node.op);
    match side.role {
        Role::Provider => {
            let mask = side.masks.draw(node, Mask::Operand, x.widths())?;
            let difference = x.minus(&mask);
            side.send(&difference, format)?;
            Ok(Opened { difference, mask })
        }
        Role::Agent => Ok(Opened { difference: side.receive(x.widths(), format)?, mask: x }),
    }
}

/// One party's hold on a layer's keys or values.
pub(crate) struct Growing<N> {
    /// F.
    opened: Cache<N>,
    /// `F + B0` or `B1`.
    own: Cache<N>,
}

impl<N: Element> Growing<N> {
    pub fn new(shape: &Shape) -> Self {
        Self { opened: Cache::new(shape), own: Cache::new(shape) }
    }

    pub fn append(&mut self, role: Role, Opened { difference, mask }: Opened<N>) {
        self.own.append(&if role == Role::Provider { mask.plus(&difference) } else { mask });
        self.opened.append(&difference);
    }

    pub fn truncate(&mut self, tokens: usize) {
        self.opened.truncate(tokens);
        self.own.truncate(tokens);
    }

    /// A share of the product that `node` names, in rows of the given widths.
    pub fn times<D: Domain<Number = N>>(
        &self,
        side: &mut Side<D>,
        node: Node,
        x: &Opened<N>,
        widths: &[usize],
    ) -> Result<Rows<N>> {
        let mut product = side.dealt_share(node, widths)?;
        add_product(node, &x.difference, &self.own, &mut product);
        add_product(node, &x.mask, &self.opened, &mut product);
        Ok(product)
    }
}

/// Shares `A·B`.
pub(crate) fn deal<D: Domain>(
    dealing: &mut Dealing<D>,
    node: Node,
    a: &Shares<D>,
    b: &Cache<D::Number>,
    widths: &[usize],
) -> Result<()> {
    let mut product = Rows::zeros(widths);
    add_product(node, a, b, &mut product);
    dealing.share(node, product)
}

fn add_product<N: Element>(node: Node, x: &Rows<N>, matrix: &Cache<N>, sum: &mut Rows<N>) {
    if node.op == Op::Scores { matrix.add_scores(x, sum) } else { matrix.add_context(x, sum) }
}
