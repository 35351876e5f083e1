//! Each protocol from shares to shares, with all its offline work.

use openfhe_sys::{PublicKey, Query, SecretKey};
use permllm_kernels::{Residence, Source};
use permllm_model::{Cache, Checkpoint, Node, Op, Shape, Span};

use super::{Pair, Tested, Trio, cpu, seed};
use crate::domain::Weights;
use crate::protocol::attention::{self, Memory};
use crate::protocol::linear::{self, Factor, WeightMask};
use crate::protocol::product::{self, Growing};
use crate::protocol::{Role, nonlinear, prediction, remask};
use crate::random::{Mask, Supply};
use crate::{Party, Result};

/// What the three parties keep of a matrix that grows.
pub struct Factors<D: Tested> {
    held: [Growing<D::Number>; 2],
    masks: Cache<D::Number>,
}

impl<D: Tested> Factors<D> {
    pub fn new(shape: &Shape) -> Self {
        Self { held: [Growing::new(shape), Growing::new(shape)], masks: Cache::new(shape) }
    }

    pub fn truncate(&mut self, rows: usize) {
        self.held.iter_mut().for_each(|held| held.truncate(rows));
        self.masks.truncate(rows);
    }
}

impl<D: Tested> Trio<D> {
    pub fn remask(&mut self, node: Node, x: Pair<D>) -> Pair<D> {
        self.run(x, |side, x| remask::run(side, node, x)).unwrap()
    }

    pub fn linear(&mut self, model: &dyn Checkpoint, node: Node, x: Pair<D>) -> Pair<D> {
        let (form, device, residence) = (node.form(&self.shape), cpu(), Residence::default());
        let weights = D::Weights::load(model, node).unwrap();
        let mask = WeightMask::new(&self.domain, &seed(self.counter));
        let mut masked: Vec<D::Number> = Vec::new();
        let mut upload = |row: &[u8]| {
            masked.extend_from_slice(bytemuck::cast_slice(row));
            Ok(())
        };
        linear::prepare(&mask, node, form, &weights, &mut upload).unwrap();

        let factor = |party, source| Factor { party, device: &*device, form, source };
        let fill = |first, rows: &mut [D::Number]| mask.fill(node, form.columns, first, rows);
        let u = factor(Party::Agent, Source::Generated(&fill));
        let masked = factor(Party::Dealer, Source::Stored(&masked, &residence));
        let terms = self.stock(|masks, out| linear::agent_offline(masks, out, node, &u, &x[1]));
        self.deal_with(Supply::of(node), &terms, |to| linear::deal(to, node, &masked, &x[1]));
        self.run(x, |side, x| match side.role {
            Role::Provider => linear::provider(side, node, &*device, &weights, &x),
            Role::Agent => linear::agent(side, node, form, &x),
        })
        .unwrap()
    }

    pub fn nonlinear(&mut self, node: Node, x: Pair<D>) -> Result<Pair<D>> {
        let f = node.function(&self.shape);
        self.deal(Supply::of(node), |dealing| nonlinear::deal(dealing, node, f, &x[1]));
        self.run(x, |side, x| nonlinear::run(side, node, f, &x))
    }

    pub fn lift(&mut self, x: Pair<D>) -> [Vec<D::Wide>; 2]
    where
        D::Wide: Send,
    {
        let node = Op::Rotary.at(0);
        self.deal(Supply::Token, |dealing| D::deal_lift(dealing, node, x[1].widths()));
        self.run(x, |side, x| D::lift(side, node, &x)).unwrap()
    }

    /// Adds `row` to the matrix and multiplies `x` by it. `ops` name `x`, the row and the product.
    pub fn multiply(
        &mut self,
        ops: [Op; 3],
        Factors { held, masks }: &mut Factors<D>,
        [x, row]: [Pair<D>; 2],
        width: usize,
    ) -> Pair<D> {
        let [left, right, node] = ops.map(|op| op.at(0));
        self.deal(Supply::Attention, |dealing| {
            let [a, b] = [(left, &x), (right, &row)].map(|(node, factor)| {
                let [first, second] = [&mut dealing.provider, &mut dealing.agent]
                    .map(|masks| masks.draw(node, Mask::Operand, factor[0].widths()).unwrap());
                first.plus(&second)
            });
            masks.append(&b);
            product::deal(dealing, node, &a, masks, &[width])
        });
        self.run(held.each_mut(), |side, matrix| {
            let own = |pair: &Pair<D>| pair[side.role as usize].clone();
            let factors = [(left, own(&x)), (right, own(&row))];
            let [x, row] = product::open(side, factors)?;
            matrix.append(side.role, row);
            matrix.times(side, node, &x, &[width])
        })
        .unwrap()
    }

    /// Attends from the next position. Each earlier run must have been the position before.
    pub fn attend(&mut self, memories: &mut [Memory<D::Number>; 2], qkv: Pair<D>) -> Pair<D> {
        let shape = self.shape.clone();
        self.deal(Supply::Token, |dealing| attention::deal_anywhere(dealing, &shape, 0, &qkv[1]));
        self.next_position(memories);
        self.run(memories.each_mut(), |side, memory| {
            memory.attend(side, 0, &qkv[side.role as usize])
        })
        .unwrap()
    }

    /// Deals the next position's attention material, and moves both memories there.
    pub fn next_position(&mut self, memories: &mut [Memory<D::Number>; 2]) {
        let (shape, past) = (self.shape.clone(), Vec::from_iter(0..self.counter));
        let span = Span { start: past.len(), count: 1, prefix: 0 };
        self.deal(Supply::Attention, |dealing| attention::deal_at(dealing, &shape, 0, span, &past));
        memories.iter_mut().for_each(|memory| memory.begin(span));
    }

    /// The token that the agent retrieves, when it picks among the permuted logits by `choose`.
    pub fn predict(
        &mut self,
        key: &SecretKey,
        logits: Pair<D>,
        choose: impl Fn(&[f32]) -> usize + Sync,
    ) -> usize {
        let (early, vocabulary) = (&logits[1], logits[1].values().len());
        let query = self.stock(|masks, out| prediction::agent_offline(masks, out, key, early));
        let public = PublicKey::decode(&key.public_key()).unwrap();
        let query = Query::decode(&public, vocabulary, &query).unwrap();
        self.deal(Supply::Prediction, |dealing| prediction::deal(dealing, early));
        let tokens = self.run([Some(query), None], |side, query| match query {
            Some(query) => prediction::provider(side, query, &logits[0]).map(|()| None),
            None => prediction::agent(side, key, vocabulary, &mut &choose).map(Some),
        });
        tokens.unwrap()[1].unwrap() as usize
    }
}
