//! The provider's session: passes through the graph, beside the threads that keep it stocked.

use std::convert::Infallible;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use openfhe_sys::PublicKey;
use permllm_model::graph::{self, Ops, Output};
use permllm_model::{Node, Op, Rows};

use super::positions::Positions;
use super::stock::Stock;
use super::{Host, Meeting, Model};
use crate::cursor::Cursor;
use crate::domain::{Domain, Element, Format};
use crate::link::{Channel, Writer};
use crate::material::Dealt;
use crate::protocol::attention::Memory;
use crate::protocol::{Role, Shares, Side, linear, nonlinear, prediction, remask};
use crate::random::{Masks, Supply};
use crate::wire::{Lane, Notice, Pass, Stockpile};
use crate::{Error, ErrorKind, Party, Result, lock};

/// Within a pass, the agent has this long for each frame.
const PATIENCE: Duration = Duration::from_secs(60);
const IDLE_TICK: Duration = Duration::from_secs(1);

pub(super) fn serve<D: Domain>(
    model: &Model<D>,
    Meeting { agent, dealer, seed, .. }: Meeting,
    key: &PublicKey,
    host: &dyn Host,
) -> Error {
    let (blueprint, limits) = (&model.terms.blueprint, model.terms.limits);
    let masks = Masks::new(Party::Provider, &model.domain, blueprint, &seed);
    drop(seed);
    let stock = &Stock::new(&blueprint.shape, limits);
    let positions = &Positions::new(&blueprint.shape, limits, model.attention_bytes, &dealer);
    let side = Side::new(Role::Provider, masks, Channel::new(&agent, PATIENCE));
    let memory = Memory::new(&blueprint.shape);
    let session = Session { model, host, stock, positions, side, memory, count: 0 };

    let (agent, dealer) = (&agent, &dealer);
    let notices = Mutex::new(Writer::new(agent, Lane::Offline));
    let notify = &|notice: &Notice| lock(&notices).message(notice).flush();
    let (announce, arrivals) = std::sync::mpsc::channel();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let Err(error) = stock.follow_agent([agent, dealer], key, &announce);
            agent.close(Some(&error));
        });
        // The session outlives its dealer for as long as its stock does.
        scope.spawn(move || {
            if let Err(error) = stock.follow_dealer(dealer, &arrivals, notify) {
                dealer.close(Some(&error));
            }
        });
        scope.spawn(|| notify(&Notice::Dry(positions.follow_dealer())));
        // Also on a panic, so that the other threads end.
        let _ending = Defer(|| [agent, dealer].into_iter().for_each(|link| link.close(None)));
        let Err(error) = session.run();
        agent.close(Some(&error));
        error
    })
}

struct Defer<F: FnMut()>(F);

impl<F: FnMut()> Drop for Defer<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

struct Session<'a, D: Domain> {
    model: &'a Model<D>,
    host: &'a dyn Host,
    stock: &'a Stock<D>,
    positions: &'a Positions<'a, D::Number>,
    side: Side<D>,
    memory: Memory<D::Number>,
    /// The number of tokens in hand.
    count: usize,
}

impl<D: Domain> Session<'_, D> {
    fn run(mut self) -> Result<Infallible> {
        let mut cursor = Cursor::default();
        loop {
            let pass = self.next_pass()?;
            let (span, counters) = cursor.begin(&self.model.terms, pass)?;
            self.host.admit(pass)?;
            (self.count, self.side.masks.counters) = (span.count, counters);
            self.memory.begin(span);
            self.positions.begin(cursor.run, span);
            match self.pass(pass.predict) {
                Ok(()) => cursor.complete(),
                Err(error) if error.kind == ErrorKind::Stopped => self.side.channel.forget(),
                Err(error) => return Err(error),
            }
            self.side.dealt = Dealt::default();
        }
    }

    fn next_pass(&mut self) -> Result<Pass> {
        let (reader, since) = (self.side.channel.reader()?, Instant::now());
        let mut worked = since;
        while !reader.poll(IDLE_TICK)? {
            if self.stock.is_filling() {
                worked = Instant::now();
            }
            self.host.idle(since.elapsed(), worked.elapsed())?;
        }
        reader.message()
    }

    fn pass(&mut self, predict: bool) -> Result<()> {
        let shape = &self.model.terms.blueprint.shape;
        // All of the pass's material is taken now, so that a stop spends it at both parties alike.
        let predictions = usize::from(predict);
        for (pile, count) in
            [(Stockpile::Tokens, self.count), (Stockpile::Predictions, predictions)]
        {
            self.side.dealt.load(pile.into(), self.stock.take(pile, count)?);
        }
        let query = predict.then(|| self.stock.take_query()).transpose()?;

        let residual = graph::body(self, shape)?;
        if let Some(query) = query {
            let last = remask::run(&mut self.side, Op::Last.at(0), residual.last())?;
            let logits = graph::head(self, &last)?;
            prediction::provider(&mut self.side, query, &logits)?;
        }
        self.side.channel.settle()
    }
}

impl<D: Domain> Ops for Session<'_, D> {
    type Number = D::Number;
    type Error = Error;

    fn embed(&mut self) -> Output<Self> {
        let nothing = Rows::zeros(&vec![self.model.terms.blueprint.shape.vocabulary; self.count]);
        let tokens = remask::run(&mut self.side, Op::Tokens.at(0), nothing)?;
        self.linear(Op::Embedding.at(0), &tokens)
    }

    fn linear(&mut self, node: Node, x: &Shares<D>) -> Output<Self> {
        if let Some(auditor) = self.host.auditor() {
            let decoded = x.values().iter().map(|x| x.decode(Format::output(Op::Tokens)));
            auditor(node, &decoded.collect::<Vec<_>>());
        }
        let weights = &self.model.weights[&node.owner(&self.model.terms.blueprint.shape)];
        linear::provider(&mut self.side, node, &*self.model.device, weights, x)
    }

    fn nonlinear(&mut self, node: Node, x: &Shares<D>) -> Output<Self> {
        nonlinear::run(&mut self.side, node, node.function(&self.model.terms.blueprint.shape), x)
    }

    fn attend(&mut self, layer: usize, qkv: &Shares<D>) -> Output<Self> {
        self.side.dealt.load(Supply::Attention, self.positions.take(layer, self.count)?);
        self.memory.attend(&mut self.side, layer, qkv)
    }
}
