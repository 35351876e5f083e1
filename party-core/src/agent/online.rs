//! The agent's passes through the graph.

use std::convert::Infallible;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use openfhe_sys::{SecretKey, query_bytes};
use permllm_kernels::Device;
use permllm_model::graph::{self, Ops, Output};
use permllm_model::{Node, Op, Rows};

use super::offline::Offline;
use super::stock::Stock;
use super::{Choose, Secrets};
use crate::cursor::Cursor;
use crate::domain::{Domain, Element, Format};
use crate::link::{Backlog, Channel, Link, Writer};
use crate::material::Layout;
use crate::protocol::attention::{Memory, corrections_at};
use crate::protocol::linear::{self, WeightMask};
use crate::protocol::{Role, Shares, Side, nonlinear, prediction, remask};
use crate::random::Masks;
use crate::wire::{Lane, Pass, Stockpile};
use crate::{Error, Party, Result, Terms};

/// A provider whose heartbeat goes on has this long for each frame.
const PATIENCE: Duration = Duration::from_secs(300);
/// The least that may follow a flight as offline traffic.
const LEAST_RATION: usize = 16 << 10;

/// Hears how many of a pass's tokens are through, and may stop it.
type PassWatch<'a> = &'a mut dyn FnMut(usize) -> ControlFlow<()>;

/// Hides a session's domain.
pub(super) trait Passes: Send {
    /// Keeps `start` tokens and adds `tokens`. With `choose`, it returns the next token.
    fn pass(
        &mut self,
        start: usize,
        tokens: &[u32],
        choose: Option<Choose<'_>>,
        watch: PassWatch<'_>,
    ) -> Result<Option<u32>>;

    /// The size of the last pass's attention material.
    fn attention_bytes(&self) -> u64;
    fn sample(&self) -> &[u8];
    fn clear_sample(&mut self);
    fn peak(&self) -> Option<(f32, Node)>;
}

pub(super) struct Online<D: Domain> {
    terms: Terms,
    key: Arc<SecretKey>,
    side: Side<D>,
    memory: Memory<D::Number>,
    cursor: Cursor,
    attention_values: usize,
}

impl<D: Domain> Online<D> {
    /// Starts the threads that make, send and account for material. They end with the link.
    pub fn start(
        domain: D,
        terms: &Terms,
        link: &Arc<Link>,
        Secrets { seed, key }: Secrets,
        device: Arc<dyn Device>,
    ) -> Result<(Arc<Stock>, Box<dyn Passes>)> {
        let (domain, key, shape) = (Arc::new(domain), Arc::new(key), &terms.blueprint.shape);
        let masks = || Masks::new(Party::Agent, &domain, &terms.blueprint, &seed);
        let linear = |pile| Layout::new::<D>(shape, pile).linear_width() * size_of::<D::Number>();
        let unit_bytes = [
            linear(Stockpile::Tokens),
            linear(Stockpile::Predictions) + query_bytes(shape.vocabulary),
        ];
        // The agent sends six flights a layer. They carry half as much again as a token uses up.
        let ration = unit_bytes.iter().sum::<usize>() / (4 * shape.layers + 2);
        let backlog = Backlog::new(link, ration.max(LEAST_RATION));
        let stock = Stock::new(terms.limits, Arc::clone(&backlog), unit_bytes);

        let offline = Offline {
            shape: shape.clone(),
            masks: masks(),
            weight_mask: WeightMask::new(&domain, &terms.weight_seed),
            key: Arc::clone(&key),
            device,
            out: Writer::through(backlog.clone(), Lane::Offline),
            count: 0,
        };
        let provider = Arc::clone(link);
        spawn("make material", &stock, |stock| offline.run(stock))?;
        spawn("follow provider", &stock, move |stock| stock.follow_provider(&provider))?;
        spawn("send material", &stock, |stock| stock.backlog.drain())?;

        let online = Self {
            terms: terms.clone(),
            side: Side::new(Role::Agent, masks(), Channel::through(backlog, link, PATIENCE)),
            key,
            memory: Memory::new(shape),
            cursor: Cursor::default(),
            attention_values: 0,
        };
        Ok((stock, Box::new(online)))
    }
}

fn spawn(
    name: &str,
    stock: &Arc<Stock>,
    work: impl FnOnce(&Stock) -> Result<Infallible> + Send + 'static,
) -> Result<()> {
    let shared = Arc::clone(stock);
    let thread = std::thread::Builder::new().name(name.into()).spawn(move || {
        let work = std::panic::AssertUnwindSafe(|| work(&shared));
        let panicked = |_| Err(Error::internal(Party::Agent, "its offline work crashed"));
        let Err(error) = std::panic::catch_unwind(work).unwrap_or_else(panicked);
        shared.fail(error);
    });
    thread.map(drop).map_err(|error| {
        stock.close();
        Error::internal(Party::Agent, error)
    })
}

impl<D: Domain> Passes for Online<D> {
    fn pass(
        &mut self,
        start: usize,
        tokens: &[u32],
        choose: Option<Choose<'_>>,
        watch: PassWatch<'_>,
    ) -> Result<Option<u32>> {
        let shape = &self.terms.blueprint.shape;
        let pass =
            Pass { start: start as u32, count: tokens.len() as u32, predict: choose.is_some() };
        let (span, counters) = self.cursor.begin(&self.terms, pass)?;
        self.side.masks.counters = counters;
        self.memory.begin(span);
        let scores = span.score_widths(shape).into_iter();
        self.attention_values =
            shape.layers * scores.flat_map(|scores| corrections_at(shape, scores)).sum::<usize>();
        self.side.channel.writer().message(&pass);

        let (side, memory) = (&mut self.side, &mut self.memory);
        let mut walk = Walk { terms: &self.terms, side, memory, tokens, watch, layer: 0 };
        let residual = graph::body(&mut walk, shape)?;
        let mut next = None;
        if let Some(choose) = choose {
            let last = remask::run(walk.side, Op::Last.at(0), residual.last())?;
            graph::head(&mut walk, &last)?;
            next = Some(prediction::agent(walk.side, &self.key, shape.vocabulary, choose)?);
        }
        self.side.channel.settle()?;
        self.cursor.complete();
        Ok(next)
    }

    fn attention_bytes(&self) -> u64 {
        (self.attention_values * size_of::<D::Number>()) as u64
    }

    fn sample(&self) -> &[u8] {
        &self.side.channel.sample
    }

    fn clear_sample(&mut self) {
        self.side.channel.sample.clear();
    }

    fn peak(&self) -> Option<(f32, Node)> {
        self.side.peak
    }
}

/// One pass's way through the graph.
struct Walk<'a, 'w, D: Domain> {
    terms: &'a Terms,
    side: &'a mut Side<D>,
    memory: &'a mut Memory<D::Number>,
    tokens: &'a [u32],
    watch: PassWatch<'w>,
    /// The last layer whose attention has run.
    layer: usize,
}

impl<D: Domain> Ops for Walk<'_, '_, D> {
    type Number = D::Number;
    type Error = Error;

    fn embed(&mut self) -> Output<Self> {
        let mut one_hot =
            Rows::zeros(&vec![self.terms.blueprint.shape.vocabulary; self.tokens.len()]);
        for (row, &token) in one_hot.iter_mut().zip(self.tokens) {
            row[token as usize] = D::Number::encode(1.0, Format::output(Op::Tokens));
        }
        let tokens = remask::run(self.side, Op::Tokens.at(0), one_hot)?;
        self.linear(Op::Embedding.at(0), &tokens)
    }

    fn linear(&mut self, node: Node, x: &Shares<D>) -> Output<Self> {
        linear::agent(self.side, node, node.form(&self.terms.blueprint.shape), x)
    }

    fn nonlinear(&mut self, node: Node, x: &Shares<D>) -> Output<Self> {
        let shape = &self.terms.blueprint.shape;
        let y = nonlinear::run(self.side, node, node.function(shape), x)?;
        // The provider is waiting for the reply, which has not left yet: the moment for a stop.
        if (self.watch)(self.tokens.len() * self.layer / shape.layers).is_break() {
            self.side.channel.stop()?;
            return Err(Error::stopped());
        }
        Ok(y)
    }

    fn attend(&mut self, layer: usize, qkv: &Shares<D>) -> Output<Self> {
        self.layer = layer;
        self.memory.attend(self.side, layer, qkv)
    }
}
