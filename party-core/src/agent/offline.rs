//! The agent's offline work: it runs the graph on its own early shares, and sends `U·v − t`.

use std::convert::Infallible;
use std::sync::Arc;

use openfhe_sys::SecretKey;
use permllm_kernels::{Device, Source, lower_thread_priority};
use permllm_model::graph::{self, Ops, Output};
use permllm_model::{Node, Op, Shape};

use super::stock::Stock;
use crate::domain::Domain;
use crate::link::Writer;
use crate::protocol::linear::{self, Factor, WeightMask};
use crate::protocol::{Shares, prediction};
use crate::random::{Mask, Masks};
use crate::wire::Stockpile;
use crate::{Error, Party, Result};

/// Makes the agent's part of each batch.
pub(super) struct Offline<D> {
    pub shape: Shape,
    pub masks: Masks<D>,
    pub weight_mask: WeightMask<D>,
    pub key: Arc<SecretKey>,
    pub device: Arc<dyn Device>,
    pub out: Writer,
    /// The number of units in hand.
    pub count: usize,
}

impl<D: Domain> Offline<D> {
    pub fn run(mut self, stock: &Stock) -> Result<Infallible> {
        lower_thread_priority();
        let shape = self.shape.clone();
        loop {
            let batch = stock.next_batch()?;
            self.count = batch.count as usize;
            // Sent at once, so that the dealer starts on its part too.
            self.out.message(&batch).flush()?;
            if batch.pile == Stockpile::Tokens {
                graph::body(&mut self, &shape)?;
            } else {
                let last = self.early(Op::Last.at(0), shape.width)?;
                let logits = graph::head(&mut self, &last)?;
                prediction::agent_offline(&mut self.masks, &mut self.out, &self.key, &logits)?;
            }
            self.out.flush()?;
            self.masks.counters[batch.pile.into()] += u64::from(batch.count);
        }
    }

    /// What the agent's share of a node's output will be.
    fn early(&mut self, node: Node, width: usize) -> Result<Shares<D>> {
        self.masks.draw(node, Mask::Share, &vec![width; self.count])
    }
}

impl<D: Domain> Ops for Offline<D> {
    type Number = D::Number;
    type Error = Error;

    fn embed(&mut self) -> Output<Self> {
        let tokens = self.early(Op::Tokens.at(0), self.shape.vocabulary)?;
        self.linear(Op::Embedding.at(0), &tokens)
    }

    fn linear(&mut self, node: Node, x: &Shares<D>) -> Output<Self> {
        let (owner, form, mask) =
            (node.owner(&self.shape), node.form(&self.shape), &self.weight_mask);
        let fill = |first, rows: &mut [D::Number]| mask.fill(owner, form.columns, first, rows);
        let source = Source::Generated(&fill);
        let u = Factor { party: Party::Agent, device: &*self.device, form, source };
        linear::agent_offline(&mut self.masks, &mut self.out, node, &u, x)
    }

    fn nonlinear(&mut self, node: Node, x: &Shares<D>) -> Output<Self> {
        self.early(node, node.function(&self.shape).output_width(x.widths()[0]))
    }

    fn attend(&mut self, layer: usize, _: &Shares<D>) -> Output<Self> {
        self.early(Op::Context.at(layer), self.shape.query_width())
    }
}
