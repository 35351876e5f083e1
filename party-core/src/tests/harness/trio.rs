//! The three parties with no model around them: share, deal, run, reconstruct.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use permllm_model::{Number, Op, Rows, Shape};

use super::Tap;
use crate::domain::{Domain, Element, Format, Real, Ring};
use crate::link::{Channel, Link, Outlet, Writer};
use crate::protocol::{Dealing, Role, Shares, Side};
use crate::random::{Mask, Masks, Supply};
use crate::wire::{self, Frame, Lane};
use crate::{Blueprint, Party, Result, Seed, Seeds, lock, world};

/// The provider's share and the agent's, of one token's row.
pub type Pair<D> = [Shares<D>; 2];

/// A domain that the protocols are tested in.
pub trait Tested: Domain {
    /// The error that is allowed in a value near 1.
    const TOLERANCE: f32;

    fn new() -> Self;
}

impl Tested for Ring {
    const TOLERANCE: f32 = 2e-4;

    fn new() -> Self {
        Self
    }
}

impl Tested for Real {
    const TOLERANCE: f32 = 1e-3;

    /// A noise scale of 8, with every node's own scale left at 1.
    fn new() -> Self {
        Self(wire::decode(&wire::encode(&(8f32, Vec::<u8>::new())), Party::Provider).unwrap())
    }
}

pub struct Trio<D: Domain> {
    pub shape: Shape,
    pub domain: Arc<D>,
    /// The provider's end and the agent's.
    pub links: [Arc<Link>; 2],
    pub tap: Tap,
    /// Each offline message that the provider has received.
    pub material: Vec<Vec<u8>>,
    /// The counter of the next run.
    pub counter: u64,
    sides: [Side<D>; 2],
    dealing: Dealing<D>,
    /// The agent's masks and its way out, for offline work.
    offline: (Masks<D>, Writer),
    sink: Arc<Sink>,
    /// Splits the inputs.
    splitter: Masks<D>,
}

impl<D: Tested> Trio<D> {
    pub fn new(shape: &Shape, seeds: &Seeds) -> Self {
        let (domain, tap, sink) = (Arc::new(D::new()), Tap::default(), Arc::<Sink>::default());
        let blueprint = Blueprint { shape: shape.clone(), calibration: None };
        let masks = |seed: &Seed| Masks::new(Party::Dealer, &domain, &blueprint, seed);
        let out = || Writer::through(sink.clone(), Lane::Offline);
        let links = world::connect([Party::Provider, Party::Agent], &tap.interceptor());
        let side = |role, seed| {
            let channel = Channel::new(&links[role as usize], Duration::from_secs(60));
            Side::new(role, masks(seed), channel)
        };
        let (provider, agent) = (masks(&seeds.provider), masks(&seeds.agent));
        Self {
            sides: [side(Role::Provider, &seeds.provider), side(Role::Agent, &seeds.agent)],
            dealing: Dealing { provider, agent, out: out() },
            offline: (masks(&seeds.agent), out()),
            splitter: masks(&seeds.agent.derive("a test's inputs", &[])),
            shape: blueprint.shape,
            material: Vec::new(),
            counter: 0,
            domain,
            links,
            tap,
            sink,
        }
    }

    pub fn share(&mut self, x: &[f32], format: Format) -> Pair<D> {
        let agents = self.splitter.draw(Op::Tokens.at(0), Mask::Share, &[x.len()]).unwrap();
        self.splitter.counters[Supply::Token] += 1;
        let encoded = x.iter().map(|&x| D::Number::encode(x, format)).collect();
        [Rows::even(encoded, x.len()).minus(&agents), agents]
    }

    /// Shares of zero that hide nothing themselves.
    pub fn zeros(&self, width: usize) -> Pair<D> {
        [Rows::zeros(&[width]), Rows::zeros(&[width])]
    }

    pub fn reconstruct(&self, [first, second]: Pair<D>, format: Format) -> Vec<f32> {
        let format = Format { low: 0, ..format };
        first.plus(&second).values().iter().map(|x| x.decode(format)).collect()
    }

    /// Runs the dealer, and gives the provider what it sends as one unit of `supply`.
    pub fn deal<R>(&mut self, supply: Supply, deal: impl FnOnce(&mut Dealing<D>) -> Result<R>) {
        self.deal_with(supply, &[], deal);
    }

    /// The same, where the agent has sent `terms` that add to the dealer's.
    pub fn deal_with<R>(
        &mut self,
        supply: Supply,
        terms: &[u8],
        deal: impl FnOnce(&mut Dealing<D>) -> Result<R>,
    ) {
        deal(&mut self.dealing).unwrap();
        self.dealing.out.flush().unwrap();
        let mut unit: Vec<D::Number> = bytemuck::pod_collect_to_vec(&self.collect());
        let terms: Vec<D::Number> = bytemuck::pod_collect_to_vec(terms);
        unit.iter_mut().zip(terms).for_each(|(sum, term)| *sum = sum.plus(term));
        self.sides[0].dealt.load(supply, vec![unit]);
    }

    /// Runs the agent's offline work, and returns what it sends.
    pub fn stock<R>(
        &mut self,
        work: impl FnOnce(&mut Masks<D>, &mut Writer) -> Result<R>,
    ) -> Vec<u8> {
        let (masks, out) = &mut self.offline;
        work(masks, out).unwrap();
        out.flush().unwrap();
        self.collect()
    }

    /// Runs provider and agent side by side, then moves every counter on.
    pub fn run<X: Send, R: Send>(
        &mut self,
        [first, second]: [X; 2],
        protocol: impl Fn(&mut Side<D>, X) -> Result<R> + Sync,
    ) -> Result<[R; 2]> {
        let ([provider, agent], links) = (&mut self.sides, &self.links);
        let play = |side: &mut Side<D>, input| {
            let output = protocol(side, input).and_then(|y| side.channel.settle().map(|()| y));
            output.inspect_err(|error| links[side.role as usize].close(Some(error)))
        };
        let [first, second] = std::thread::scope(|scope| {
            let first = scope.spawn(|| play(provider, first));
            let second = play(agent, second);
            [first.join().unwrap(), second]
        });
        self.counter += 1;
        let Dealing { provider: s0, agent: s1, .. } = &mut self.dealing;
        for masks in [&mut provider.masks, &mut agent.masks, s0, s1, &mut self.offline.0] {
            for supply in [Supply::Token, Supply::Prediction, Supply::Attention] {
                masks.counters[supply] = self.counter;
            }
        }
        Ok([first?, second?])
    }

    fn collect(&mut self) -> Vec<u8> {
        let bytes = std::mem::take(&mut *lock(&self.sink.0));
        self.material.push(bytes.clone());
        bytes
    }
}

#[derive(Default)]
struct Sink(Mutex<Vec<u8>>);

impl Outlet for Sink {
    fn send(&self, frames: Vec<Frame>) -> Result<()> {
        frames.iter().for_each(|frame| lock(&self.0).extend_from_slice(&frame.encode()[1..]));
        Ok(())
    }
}
