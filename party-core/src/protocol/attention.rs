//! One layer's attention, put together from the other protocols. It takes flights 3 to 8.
//!
//! The two lifts and the last remasking do not depend on position, and are dealt with the token's
//! other material. The rest is dealt for one position of one run.

use permllm_model::{Cache, Node, Op, Rows, Shape, Span, Turn};

use super::product::{self, Growing};
use super::{Dealing, Role, Shares, Side, nonlinear, remask};
use crate::Result;
use crate::domain::{Domain, Element};
use crate::random::Mask;

/// From this many multiplications on, a product takes longer than a message on a near link.
const LONG_PRODUCT: usize = 1 << 16;

/// One party's shares of all layers' keys and values.
pub(crate) struct Memory<N> {
    shape: Shape,
    layers: Vec<[Growing<N>; 2]>,
    score_widths: Vec<usize>,
    turns: Vec<Vec<Turn>>,
}

impl<N: Element> Memory<N> {
    pub fn new(shape: &Shape) -> Self {
        let layers = (0..shape.layers).map(|_| [Growing::new(shape), Growing::new(shape)]);
        let (score_widths, turns) = Default::default();
        Self { shape: shape.clone(), layers: layers.collect(), score_widths, turns }
    }

    /// Forgets all from the span's start on, and gets ready for its tokens.
    pub fn begin(&mut self, span: Span) {
        self.layers.iter_mut().flatten().for_each(|matrix| matrix.truncate(span.start));
        (self.score_widths, self.turns) = (span.score_widths(&self.shape), span.turns(&self.shape));
    }

    pub fn attend<D: Domain<Number = N>>(
        &mut self,
        side: &mut Side<D>,
        layer: usize,
        qkv: &Rows<N>,
    ) -> Result<Rows<N>> {
        let (role, at) = (side.role, |op: Op| op.at(layer));
        let lifted = D::lift(side, at(Op::Rotary), qkv)?;
        let factors = [Op::Query, Op::Key, Op::Value].map(|op| {
            let lower = |terms| D::lower(role, op, terms);
            (at(op), self.rotate(op, &lifted, lower))
        });
        let widths = factors[0].1.widths().to_vec();
        let [q, k, v] = product::open(side, factors)?;
        let [keys, values] = &mut self.layers[layer];
        keys.append(role, k);
        values.append(role, v);

        // The party whose turn it is has just opened its factor, and the other is waiting for that.
        // For a long product it is worth a second write to let both multiply at once.
        let long = self.score_widths.iter().sum::<usize>() * self.shape.head_width >= LONG_PRODUCT;
        if long && role == Role::Agent {
            side.channel.send_ahead()?;
        }
        let scores = keys.times(side, at(Op::Scores), &q, &self.score_widths)?;
        let scores = remask::run(side, at(Op::Scores), scores)?;
        let softmax = at(Op::Softmax);
        let p = nonlinear::run(side, softmax, softmax.function(&self.shape), &scores)?;
        let p = product::open_early(side, softmax, p)?;
        if long && role == Role::Provider && D::LIFT_CORRECTIONS > 0 {
            side.channel.send_ahead()?;
        }
        let mixture = values.times(side, at(Op::Mixture), &p, &widths)?;

        let lifted = D::lift(side, at(Op::Context), &mixture)?;
        let context = lifted.into_iter().map(|x| D::lower(role, Op::Context, [(1.0, x), (0.0, x)]));
        remask::run(side, at(Op::Context), Rows::new(context.collect(), &widths))
    }

    /// Picks queries, keys or values from the lifted rows. The rotary embedding is a public linear
    /// map, so each party applies it to its own share.
    fn rotate<W: Copy>(&self, op: Op, qkv: &[W], lower: impl Fn([(f64, W); 2]) -> N) -> Rows<N> {
        let shape = &self.shape;
        let (queries, keys) = (shape.query_width(), shape.key_width());
        let (first, width, scale) = match op {
            Op::Query => (0, queries, shape.query_scale()),
            Op::Key => (queries, keys, 1.0),
            _ => (queries + keys, keys, 1.0),
        };
        let mut out = Vec::with_capacity(self.turns.len() * width);
        for (row, turns) in qkv.chunks_exact(queries + 2 * keys).zip(&self.turns) {
            for head in row[first..][..width].chunks_exact(shape.head_width) {
                out.extend(head.iter().zip(turns).map(|(&x, turn)| match op {
                    Op::Value => lower([(1.0, x), (0.0, x)]),
                    _ => lower([(scale * turn.cos, x), (scale * turn.sin, head[turn.partner])]),
                }));
            }
        }
        Rows::even(out, width)
    }
}

/// Deals the part that does not depend on position.
pub(crate) fn deal_anywhere<D: Domain>(
    dealing: &mut Dealing<D>,
    shape: &Shape,
    layer: usize,
    qkv: &Shares<D>,
) -> Result<Shares<D>> {
    let widths = vec![shape.query_width(); qkv.widths().len()];
    D::deal_lift(dealing, Op::Rotary.at(layer), qkv.widths())?;
    D::deal_lift(dealing, Op::Context.at(layer), &widths)?;
    remask::deal(dealing, Op::Context.at(layer), &widths)
}

/// The widths of the corrections that [`deal_anywhere`] sends for a token.
pub(crate) fn corrections_anywhere<D: Domain>(shape: &Shape) -> [usize; 2] {
    [shape.query_width() + 2 * shape.key_width(), shape.query_width()]
        .map(|width| width * D::LIFT_CORRECTIONS)
}

/// Deals the part that does. `past` holds the counter of each position before the span.
pub(crate) fn deal_at<D: Domain>(
    dealing: &mut Dealing<D>,
    shape: &Shape,
    layer: usize,
    span: Span,
    past: &[u64],
) -> Result<()> {
    let at = |op: Op| op.at(layer);
    let (widths, score_widths) = (vec![shape.query_width(); span.count], span.score_widths(shape));

    let q = operand(dealing, at(Op::Query), &widths)?;
    let keys = grown(dealing, shape, at(Op::Key), past, span.count)?;
    product::deal(dealing, at(Op::Scores), &q, &keys, &score_widths)?;
    drop(keys);

    let scores = remask::deal(dealing, at(Op::Scores), &score_widths)?;
    let softmax = at(Op::Softmax);
    let p = nonlinear::deal(dealing, softmax, softmax.function(shape), &scores)?;
    let p = p.plus(&dealing.provider.draw(softmax, Mask::Operand, &score_widths)?);
    let values = grown(dealing, shape, at(Op::Value), past, span.count)?;
    product::deal(dealing, at(Op::Mixture), &p, &values, &widths)
}

/// The widths of the corrections that [`deal_at`] sends for a token with this many scores.
pub(crate) fn corrections_at(shape: &Shape, scores: usize) -> [usize; 4] {
    [scores, scores, scores, shape.query_width()]
}

/// The whole mask of a factor.
fn operand<D: Domain>(dealing: &mut Dealing<D>, node: Node, widths: &[usize]) -> Result<Shares<D>> {
    let mask = dealing.provider.draw(node, Mask::Operand, widths)?;
    Ok(mask.plus(&dealing.agent.draw(node, Mask::Operand, widths)?))
}

/// The whole mask of the keys or values so far, and of `count` new ones.
fn grown<D: Domain>(
    dealing: &mut Dealing<D>,
    shape: &Shape,
    node: Node,
    past: &[u64],
    count: usize,
) -> Result<Cache<D::Number>> {
    let mut cache = Cache::new(shape);
    for counters in past.chunks(16) {
        let widths = vec![shape.key_width(); counters.len()];
        let [first, second] = [&dealing.provider, &dealing.agent]
            .map(|masks| masks.replay(node, Mask::Operand, counters.iter().copied(), &widths));
        cache.append(&first.plus(&second));
    }
    cache.append(&operand(dealing, node, &vec![shape.key_width(); count])?);
    Ok(cache)
}
