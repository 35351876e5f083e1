//! The dealer's role: it runs the graph on the agent's early shares, and sends corrections.

use std::collections::HashMap;
use std::convert::Infallible;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use permllm_kernels::{Device, Residence, Source, lower_thread_priority};
use permllm_model::graph::{self, Ops, Output};
use permllm_model::{Node, Op, Outline, Shape, Span};

use crate::cursor::attention_counter;
use crate::domain::{Domain, Real, Ring};
use crate::link::{Link, Reader, Writer};
use crate::protocol::linear::Factor;
use crate::protocol::{Dealing, Shares, attention, linear, nonlinear, prediction, remask};
use crate::random::{Masks, Supply};
use crate::terms::{LARGEST_BATCH, LARGEST_STOCK};
use crate::wire::{Batch, Lane, Order, Stockpile};
use crate::{Blueprint, Error, Party, Result, Seed};

/// The most scores of one [`Order`], which bounds the memory that it takes.
const MOST_SCORES: usize = 1 << 27;

/// A provider's `X − U`.
pub struct MaskedModel {
    blueprint: Blueprint,
    bytes: Box<dyn AsRef<[u8]> + Send + Sync>,
    /// Where each node's weights lie, in numbers.
    matrices: HashMap<Node, (Range<usize>, Residence)>,
}

/// The seeds of one session.
pub struct Seeds {
    /// S0.
    pub provider: Seed,
    /// S1.
    pub agent: Seed,
}

impl MaskedModel {
    /// `bytes` are what [`Provider::write_masked`](crate::Provider::write_masked) gave, aligned to 8.
    pub fn new(
        blueprint: Blueprint,
        bytes: impl AsRef<[u8]> + Send + Sync + 'static,
    ) -> Result<Self> {
        blueprint.check()?;
        let slice = bytes.as_ref();
        if slice.len() as u64 != blueprint.masked_bytes()
            || !slice.as_ptr().cast::<u64>().is_aligned()
        {
            return Err(Error::internal(Party::Dealer, "a masked model does not fit its shape"));
        }
        let mut end = 0;
        let place = |node: Node| {
            let (form, start) = (node.form(&blueprint.shape), end);
            end += form.rows * form.columns;
            (node, (start..end, Residence::default()))
        };
        let matrices = Outline::owners(&blueprint.shape).into_iter().map(place).collect();
        Ok(Self { blueprint, bytes: Box::new(bytes), matrices })
    }

    /// Deals what the provider orders until the link ends, and returns why it did.
    ///
    /// `count` hears of each batch. `intact` says whether the model's bytes are still as they were.
    pub fn deal(
        &self,
        link: &Arc<Link>,
        seeds: &Seeds,
        device: &dyn Device,
        count: &(dyn Fn(Batch) + Sync),
        intact: &(dyn Fn() -> Result<()> + Sync),
    ) -> Error {
        match &self.blueprint.calibration {
            None => self.deal_in(Ring, link, seeds, device, count, intact),
            Some(scales) => self.deal_in(Real(scales.clone()), link, seeds, device, count, intact),
        }
    }

    fn deal_in<D: Domain>(
        &self,
        domain: D,
        link: &Arc<Link>,
        seeds: &Seeds,
        device: &dyn Device,
        count: &(dyn Fn(Batch) + Sync),
        intact: &(dyn Fn() -> Result<()> + Sync),
    ) -> Error {
        let (domain, shape) = (Arc::new(domain), &self.blueprint.shape);
        let masks = |seed| Masks::new(Party::Dealer, &domain, &self.blueprint, seed);
        // The two lanes draw on different labels, so each can keep a ledger of its own.
        let open = |lane| {
            let out = Writer::new(link, lane);
            let dealing =
                Dealing { provider: masks(&seeds.provider), agent: masks(&seeds.agent), out };
            (Reader::new(link, lane, Duration::MAX), dealing)
        };
        let end = |Err(error): Result<Infallible>| {
            link.close(Some(&error));
            link.failure().unwrap_or(error)
        };
        std::thread::scope(|scope| {
            scope.spawn(|| {
                lower_thread_priority();
                let (orders, dealing) = open(Lane::Offline);
                end(Pass { model: self, device, dealing, count: 0 }.batches(orders, count, intact))
            });
            let (orders, dealing) = open(Lane::Online);
            end(positions(shape, orders, dealing))
        })
    }
}

/// Deals attention material. A reply may be waiting for it, so it has a thread of its own.
fn positions<D: Domain>(
    shape: &Shape,
    mut orders: Reader,
    mut dealing: Dealing<D>,
) -> Result<Infallible> {
    // The counter under which each position's key and value were last masked.
    let mut past: Vec<u64> = Vec::new();
    loop {
        let order: Order = orders.message()?;
        let [layer, start, count, prefix] =
            [order.layer, order.start, order.count, order.prefix].map(|n| n as usize);
        let sound = layer < shape.layers
            && start <= past.len()
            && (1..=LARGEST_STOCK).contains(&count)
            && (prefix..=shape.context).contains(&(start + count))
            && count * (start + count) * shape.heads <= MOST_SCORES;
        if !sound {
            return Err(Error::protocol(Party::Provider, "its order does not fit the model"));
        }
        let first = attention_counter(order.run, start);
        dealing.provider.counters[Supply::Attention] = first;
        dealing.agent.counters[Supply::Attention] = first;
        past.truncate(start);
        attention::deal_at(&mut dealing, shape, layer, Span { start, count, prefix }, &past)?;
        past.extend((first..).take(count));
        dealing.out.flush()?;
    }
}

/// One batch's way through the graph.
struct Pass<'a, D> {
    model: &'a MaskedModel,
    device: &'a dyn Device,
    dealing: Dealing<D>,
    count: usize,
}

impl<D: Domain> Pass<'_, D> {
    /// Deals batches. The dealer counts them itself, so a provider cannot ask for one again.
    fn batches(
        mut self,
        mut orders: Reader,
        count: &dyn Fn(Batch),
        intact: &dyn Fn() -> Result<()>,
    ) -> Result<Infallible> {
        let shape = &self.model.blueprint.shape;
        loop {
            let batch: Batch = orders.message()?;
            self.count = batch.count as usize;
            if !(1..=LARGEST_BATCH).contains(&self.count) {
                return Err(Error::protocol(Party::Provider, "its batch is out of range"));
            }
            count(batch);
            intact()?;
            if batch.pile == Stockpile::Tokens {
                graph::body(&mut self, shape)?;
            } else {
                let widths = vec![shape.width; self.count];
                let last = remask::deal(&mut self.dealing, Op::Last.at(0), &widths)?;
                let logits = graph::head(&mut self, &last)?;
                prediction::deal(&mut self.dealing, &logits)?;
            }
            // The provider stocks no batch that lacks its last piece.
            intact()?;
            self.dealing.out.flush()?;
            for masks in [&mut self.dealing.provider, &mut self.dealing.agent] {
                masks.counters[batch.pile.into()] += u64::from(batch.count);
            }
        }
    }
}

impl<D: Domain> Ops for Pass<'_, D> {
    type Number = D::Number;
    type Error = Error;

    fn embed(&mut self) -> Output<Self> {
        let widths = vec![self.model.blueprint.shape.vocabulary; self.count];
        let tokens = remask::deal(&mut self.dealing, Op::Tokens.at(0), &widths)?;
        self.linear(Op::Embedding.at(0), &tokens)
    }

    fn linear(&mut self, node: Node, x: &Shares<D>) -> Output<Self> {
        let shape = &self.model.blueprint.shape;
        let (place, residence) = &self.model.matrices[&node.owner(shape)];
        let all: &[D::Number] = bytemuck::cast_slice((*self.model.bytes).as_ref());
        let source = Source::Stored(&all[place.clone()], residence);
        let form = node.form(shape);
        let masked = Factor { party: Party::Dealer, device: self.device, form, source };
        linear::deal(&mut self.dealing, node, &masked, x)
    }

    fn nonlinear(&mut self, node: Node, x: &Shares<D>) -> Output<Self> {
        nonlinear::deal(&mut self.dealing, node, node.function(&self.model.blueprint.shape), x)
    }

    fn attend(&mut self, layer: usize, qkv: &Shares<D>) -> Output<Self> {
        attention::deal_anywhere(&mut self.dealing, &self.model.blueprint.shape, layer, qkv)
    }
}
