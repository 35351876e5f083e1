//! Orders attention material from the dealer, for the positions that the conversation will reach.
//!
//! A position's material grows with the context. So it is ordered a layer at a time, and no further
//! ahead than a budget of memory allows: a long prompt's is used while the rest is being made.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use permllm_model::{Attention, Shape, Span};

use crate::domain::{Element, Format};
use crate::link::{Link, Reader, Writer};
use crate::monitor::Monitor;
use crate::protocol::attention::corrections_at;
use crate::wire::{Lane, Order};
use crate::{Error, Limits, Party, Result};

/// Positions are ordered ahead this many at a time, since each order replays all past masks.
const STRIDE: usize = 32;

/// One session's attention material.
pub(super) struct Positions<'a, N> {
    shape: &'a Shape,
    limits: Limits,
    /// The most values to hold or have on order, beyond those that are needed at once.
    budget: usize,
    dealer: &'a Arc<Link>,
    state: Monitor<State<N>>,
}

#[derive(Default)]
struct State<N> {
    run: u32,
    /// The run's prefix. Before a prompt that has one, nothing can be ordered.
    prefix: Option<usize>,
    /// The end of the latest pass.
    reached: usize,
    /// The first position for which there is no order.
    planned: usize,
    unsent: VecDeque<Order>,
    /// The orders that the dealer has yet to fill, those of past runs included.
    sent: VecDeque<Order>,
    /// This run's values that are on order or on the shelves.
    held: usize,
    /// For each layer, a unit for each of the next positions.
    shelves: Vec<VecDeque<Vec<N>>>,
    failure: Option<Error>,
}

impl<'a, N: Element> Positions<'a, N> {
    pub fn new(shape: &'a Shape, limits: Limits, bytes: usize, dealer: &'a Arc<Link>) -> Self {
        let state = Monitor::new(State {
            prefix: (shape.attention == Attention::Causal).then_some(0),
            shelves: vec![VecDeque::new(); shape.layers],
            ..State::default()
        });
        Self { shape, limits, budget: bytes / size_of::<N>(), dealer, state }
    }

    /// Sees to it that a pass's material is here or on order.
    pub fn begin(&self, run: u32, span: Span) {
        let mut state = self.state.lock();
        if state.run != run {
            (state.run, state.prefix) = (run, Some(span.prefix));
            (state.planned, state.held) = (span.start, 0);
            state.unsent.clear();
            state.shelves.iter_mut().for_each(VecDeque::clear);
        }
        state.reached = span.indices().end;
        let missing = state.reached.saturating_sub(state.planned);
        self.plan(&mut state, missing);
        self.order(&mut state, None);
    }

    /// One layer's units for the pass. It waits for the dealer if they are not here yet.
    pub fn take(&self, layer: usize, count: usize) -> Result<Vec<Vec<N>>> {
        self.state.wait(|state| {
            if state.shelves[layer].len() < count {
                self.order(state, Some(layer));
                return state.failure.clone().map(Err);
            }
            let units: Vec<_> = state.shelves[layer].drain(..count).collect();
            state.held -= units.iter().map(Vec::len).sum::<usize>();
            self.order(state, None);
            Some(Ok(units))
        })
    }

    /// Receives the dealer's material until its link ends, and returns why it did.
    pub fn follow_dealer(&self) -> Error {
        let Err(error) = self.receive();
        self.state.update(|state| state.failure = Some(error.clone()));
        error
    }

    fn receive(&self) -> Result<Infallible> {
        let mut reader = Reader::new(self.dealer, Lane::Online, Duration::MAX);
        loop {
            self.order(&mut self.state.lock(), None);
            reader.poll(Duration::MAX)?;
            let unasked = || Error::protocol(Party::Dealer, "it sent material unasked");
            let order = self.state.lock().sent.front().copied().ok_or_else(unasked)?;
            let widths = self.widths(span_of(order));
            let mut units: Vec<Vec<N>> =
                widths.iter().map(|parts| Vec::with_capacity(parts.iter().sum())).collect();
            for part in 0..widths[0].len() {
                for (unit, parts) in units.iter_mut().zip(&widths) {
                    unit.extend(reader.values::<N>(parts[part], Format::WHOLE)?);
                }
            }
            reader.finish()?;
            self.state.update(|state| {
                state.sent.pop_front();
                if order.run == state.run {
                    state.shelves[order.layer as usize].extend(units);
                }
            });
        }
    }

    /// Plans all layers' orders for the next `count` positions.
    fn plan(&self, state: &mut State<N>, count: usize) {
        let (run, start, prefix) =
            (state.run, state.planned as u32, state.prefix.unwrap_or(0) as u32);
        let order = |layer| Order { run, layer, start, count: count as u32, prefix };
        if count > 0 {
            state.unsent.extend((0..self.shape.layers as u32).map(order));
            state.planned += count;
        }
    }

    /// Plans some positions ahead if all their layers fit the budget, and the dealer is not behind.
    fn look_ahead(&self, state: &mut State<N>) {
        let Some(prefix) = state.prefix else { return };
        if !state.unsent.is_empty() || !state.sent.is_empty() {
            return;
        }
        let size =
            |count| self.shape.layers * self.size(Span { start: state.planned, count, prefix });
        let ahead = state.planned - state.reached;
        let most = STRIDE.min(self.limits.context - state.planned);
        if ahead < self.limits.tokens && most > 0 {
            let count = (self.budget / 2 / size(1)).clamp(1, most);
            if state.held + size(count) <= self.budget {
                self.plan(state, count);
            }
        }
    }

    /// Sends the orders that fit the budget, and in any case those up to the layer that is `due`.
    fn order(&self, state: &mut State<N>, due: Option<usize>) {
        self.look_ahead(state);
        let mut writer = Writer::new(self.dealer, Lane::Online);
        while let Some(&order) = state.unsent.front() {
            let size = self.size(span_of(order));
            let needed =
                due >= Some(order.layer as usize) && (order.start as usize) < state.reached;
            if !needed && state.held + size > self.budget {
                break;
            }
            writer.message(&order);
            state.held += size;
            state.sent.extend(state.unsent.pop_front());
        }
        // A link that cannot be written ends, and `follow_dealer` notes why.
        if state.failure.is_none() {
            drop(writer.flush());
        }
    }

    fn widths(&self, span: Span) -> Vec<[usize; 4]> {
        let scores = span.score_widths(self.shape).into_iter();
        scores.map(|scores| corrections_at(self.shape, scores)).collect()
    }

    fn size(&self, span: Span) -> usize {
        self.widths(span).as_flattened().iter().sum()
    }
}

fn span_of(order: Order) -> Span {
    Span { start: order.start as usize, count: order.count as usize, prefix: order.prefix as usize }
}
