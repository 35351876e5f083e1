//! Takes in batches of material from agent and dealer, and keeps them until they are used.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use openfhe_sys::{PublicKey, Query, query_bytes};
use permllm_model::{Number, Shape};

use crate::domain::{Domain, Format};
use crate::link::{Link, Reader, Writer};
use crate::material::Layout;
use crate::terms::LARGEST_BATCH;
use crate::wire::{Batch, Lane, Notice, Stockpile};
use crate::{Error, Limits, Party, Result, lock};

/// One session's token and prediction material.
pub(super) struct Stock<D: Domain> {
    limits: Limits,
    vocabulary: usize,
    layouts: [Layout; 2],
    shelves: Mutex<Shelves<D::Number>>,
}

#[derive(Default)]
struct Shelves<N> {
    /// For each pile, the units on the shelf or on their way.
    held: [usize; 2],
    units: [VecDeque<Vec<N>>; 2],
    queries: VecDeque<Query>,
}

/// A batch that agent and dealer are both adding to.
pub(super) struct Arrival<N> {
    batch: Batch,
    units: Arc<Mutex<Vec<Vec<N>>>>,
    /// Gives the agent's queries, once all of its part is in.
    queries: Receiver<Vec<Query>>,
}

impl<D: Domain> Stock<D> {
    pub fn new(shape: &Shape, limits: Limits) -> Self {
        let layouts =
            [Stockpile::Tokens, Stockpile::Predictions].map(|p| Layout::new::<D>(shape, p));
        Self { limits, vocabulary: shape.vocabulary, layouts, shelves: Mutex::default() }
    }

    /// Hands out units, each once. An agent starts a pass only when it has heard that they are here.
    pub fn take(&self, pile: Stockpile, count: usize) -> Result<Vec<Vec<D::Number>>> {
        let mut shelves = lock(&self.shelves);
        if shelves.units[pile as usize].len() < count {
            return Err(unstocked());
        }
        shelves.held[pile as usize] -= count;
        Ok(shelves.units[pile as usize].drain(..count).collect())
    }

    pub fn take_query(&self) -> Result<Query> {
        lock(&self.shelves).queries.pop_front().ok_or_else(unstocked)
    }

    /// Whether a batch is on its way.
    pub fn is_filling(&self) -> bool {
        let shelves = lock(&self.shelves);
        shelves.held.iter().zip(&shelves.units).any(|(&held, units)| held > units.len())
    }

    /// Reads the agent's part of each batch, and orders the dealer's.
    pub fn follow_agent(
        &self,
        [agent, dealer]: [&Arc<Link>; 2],
        key: &PublicKey,
        arrivals: &Sender<Arrival<D::Number>>,
    ) -> Result<Infallible> {
        let mut reader = Reader::new(agent, Lane::Offline, Duration::MAX);
        let mut orders = Writer::new(dealer, Lane::Offline);
        loop {
            let batch: Batch = reader.message()?;
            let units = Arc::new(Mutex::new(self.reserve(batch)?));
            let (complete, queries) = channel();
            // If the dealer is gone, `follow_dealer` tells the agent, and the batch is dropped.
            drop(arrivals.send(Arrival { batch, units: Arc::clone(&units), queries }));
            drop(orders.message(&batch).flush());

            self.add(&mut reader, batch, &units, Party::Agent)?;
            let count = if batch.pile == Stockpile::Predictions { batch.count } else { 0 };
            let queries = (0..count).map(|_| {
                let bytes = reader.bytes(query_bytes(self.vocabulary))?;
                let query = Query::decode(key, self.vocabulary, &bytes);
                query.map_err(|error| Error::protocol(Party::Agent, error))
            });
            let queries = queries.collect::<Result<_>>()?;
            reader.finish()?;
            drop(complete.send(queries));
        }
    }

    /// Reads the dealer's part of each batch, shelves the batch, and tells the agent.
    pub fn follow_dealer(
        &self,
        dealer: &Arc<Link>,
        arrivals: &Receiver<Arrival<D::Number>>,
        notify: &dyn Fn(&Notice) -> Result<()>,
    ) -> Result<()> {
        let mut reader = Reader::new(dealer, Lane::Offline, Duration::MAX);
        for Arrival { batch, units, queries } in arrivals {
            let before = dealer.traffic().offline_bytes;
            self.add(&mut reader, batch, &units, Party::Dealer)?;
            reader.finish()?;
            let dealer_bytes = dealer.traffic().offline_bytes - before;
            let Ok(queries) = queries.recv() else { break };
            let mut shelves = lock(&self.shelves);
            shelves.units[batch.pile as usize].extend(lock(&units).drain(..));
            shelves.queries.extend(queries);
            drop(shelves);
            notify(&Notice::Stocked { dealer_bytes })?;
        }
        Ok(())
    }

    fn reserve(&self, Batch { pile, count }: Batch) -> Result<Vec<Vec<D::Number>>> {
        let (count, capacity) = (count as usize, self.limits.capacity(pile));
        let held = &mut lock(&self.shelves).held[pile as usize];
        if !(1..=LARGEST_BATCH).contains(&count) || *held + count > capacity {
            let detail = format!("its batch does not fit a stock of {capacity} units");
            return Err(Error::protocol(Party::Agent, detail));
        }
        *held += count;
        let width = self.layouts[pile as usize].width();
        Ok((0..count).map(|_| vec![D::Number::default(); width]).collect())
    }

    /// Adds one party's terms to a batch's units.
    fn add(
        &self,
        reader: &mut Reader,
        batch: Batch,
        units: &Mutex<Vec<Vec<D::Number>>>,
        sender: Party,
    ) -> Result<()> {
        let parts = self.layouts[batch.pile as usize].parts.iter();
        for part in parts.filter(|part| part.linear || sender == Party::Dealer) {
            for unit in 0..batch.count as usize {
                let terms: Vec<D::Number> = reader.values(part.width, Format::WHOLE)?;
                let sums = &mut lock(units)[unit][part.offset..];
                sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum = sum.plus(term));
            }
        }
        Ok(())
    }
}

fn unstocked() -> Error {
    Error::protocol(Party::Agent, "it began a pass without material in stock")
}
