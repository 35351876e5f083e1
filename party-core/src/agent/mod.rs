//! The agent's role.

mod offline;
mod online;
mod stock;

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Instant;

use openfhe_sys::SecretKey;
use permllm_kernels::Device;
use permllm_model::{Attention, Node};
use serde::Serialize;

use self::online::{Online, Passes};
pub use self::stock::Cost;
use self::stock::Stock;
use crate::domain::{Real, Ring};
use crate::link::Link;
use crate::wire::Stockpile;
use crate::{Error, ErrorKind, Party, Result, Seed, Terms};

/// Given the logits in a fresh secret order, returns the index of the chosen one.
pub type Choose<'a> = &'a mut dyn FnMut(&[f32]) -> usize;

/// Is called often while work goes on. `Break` stops the work: the call then returns
/// [`ErrorKind::Stopped`], and the session stays usable.
pub type Watch<'a> = &'a mut dyn FnMut(Progress) -> ControlFlow<()>;

/// What a session is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// Waiting for offline material.
    Stocking,
    /// Taking tokens through the model.
    Reading {
        /// The tokens that are through. Those in hand count by the layers that they have passed.
        done: usize,
        /// The tokens of this call that were not in the cache.
        total: usize,
    },
}

/// What some work has cost. Bytes are counted at the socket, in both directions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Stats {
    /// Runs of online messages in one direction between provider and agent.
    pub flights: u64,
    /// The size of those messages.
    pub online_bytes: u64,
    /// The size of the material that was used, from agent and dealer.
    pub offline_bytes: u64,
    /// The time from the first flight to the last, without waits for token or prediction material.
    pub online_seconds: f64,
    /// The time that the token and prediction material took to make, in its batches.
    pub offline_seconds: f64,
}

/// The secrets that an agent draws for one session.
pub struct Secrets {
    /// S1, which the dealer is given.
    pub seed: Seed,
    key: SecretKey,
}

/// The agent's end of a session. Its calls block. After any error but a stop, it is of no more use.
pub struct Agent {
    terms: Terms,
    link: Arc<Link>,
    stock: Arc<Stock>,
    online: Box<dyn Passes>,
    /// The tokens in the cache.
    history: Vec<u32>,
    last: Stats,
    total: Stats,
}

impl Secrets {
    /// New secrets, from the operating system.
    pub fn fresh() -> Result<Self> {
        let key = SecretKey::generate().map_err(|error| Error::internal(Party::Agent, error))?;
        Ok(Self { seed: Seed::fresh(Party::Agent)?, key })
    }

    /// The BFV key that the provider is given.
    pub fn public_key(&self) -> Vec<u8> {
        self.key.public_key()
    }
}

impl Agent {
    /// Begins a session on checked terms, and starts stocking material on `device`.
    pub fn start(
        terms: Terms,
        link: Arc<Link>,
        secrets: Secrets,
        device: Arc<dyn Device>,
    ) -> Result<Self> {
        let (stock, online) = match terms.blueprint.calibration.clone() {
            None => Online::start(Ring, &terms, &link, secrets, device)?,
            Some(scales) => Online::start(Real(scales), &terms, &link, secrets, device)?,
        };
        let (history, last, total) = Default::default();
        Ok(Self { terms, link, stock, online, history, last, total })
    }

    /// The terms of the session.
    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    /// The link to the provider.
    pub fn link(&self) -> &Link {
        &self.link
    }

    /// How many tokens of `prompt` the cache already holds. The last is always computed again.
    pub fn shared_prefix(&self, prompt: &[u32]) -> usize {
        let shared = self.history.iter().zip(prompt).take_while(|(a, b)| a == b).count();
        match self.terms.blueprint.shape.attention {
            Attention::Causal => shared.min(prompt.len().saturating_sub(1)),
            Attention::Prefix => 0,
        }
    }

    /// Reads a whole prompt, from the cache as far as it can, and returns the chosen next token.
    pub fn begin(&mut self, prompt: &[u32], choose: Choose<'_>, watch: Watch<'_>) -> Result<u32> {
        let longest = self.terms.longest_prompt();
        if !(1..=longest).contains(&prompt.len()) {
            return Err(refused(format!(
                "the prompt has {} tokens, not 1 to {longest}",
                prompt.len()
            )));
        }
        let kept = self.shared_prefix(prompt);
        self.history.truncate(kept);
        self.online.clear_sample();
        self.extend(&prompt[kept..], choose, watch)
    }

    /// Adds one token and returns the chosen next one.
    pub fn step(&mut self, token: u32, choose: Choose<'_>, watch: Watch<'_>) -> Result<u32> {
        let context = self.terms.limits.context;
        if self.history.len() >= context {
            return Err(refused(format!("the context of {context} tokens is full")));
        }
        self.extend(&[token], choose, watch)
    }

    /// Waits until the stock is full.
    pub fn fill_stock(&self, watch: Watch<'_>) -> Result<()> {
        self.stock.await_units([self.terms.limits.tokens, self.terms.limits.predictions], watch)
    }

    /// Stops making material until a pass lacks some, or starts again.
    pub fn pause_stocking(&self, paused: bool) {
        self.stock.pause(paused);
    }

    /// Why no more material will come, if none will. What is in stock can still be used.
    pub fn dry(&self) -> Option<Error> {
        self.stock.failure()
    }

    /// The mean cost of a unit of material so far.
    pub fn unit_cost(&self, pile: Stockpile) -> Cost {
        self.stock.unit_cost(pile)
    }

    /// The cost of the last [`Self::begin`] or [`Self::step`].
    pub fn last(&self) -> Stats {
        self.last
    }

    /// The cost of all of them.
    pub fn total(&self) -> Stats {
        self.total
    }

    /// The first bytes of the shares that the provider received for the last prompt.
    pub fn sample(&self) -> &[u8] {
        self.online.sample()
    }

    /// The largest fraction of its overflow limit that any value has reached, and where.
    pub fn peak(&self) -> Option<(f32, Node)> {
        self.online.peak()
    }

    /// The number of predictions begun.
    pub(crate) fn predictions(&self) -> u64 {
        self.stock.spent(Stockpile::Predictions) as u64
    }

    fn extend(&mut self, tokens: &[u32], choose: Choose<'_>, watch: Watch<'_>) -> Result<u32> {
        let vocabulary = self.terms.blueprint.shape.vocabulary;
        if tokens.iter().any(|&token| token as usize >= vocabulary) {
            return Err(refused(format!("a token lies outside the vocabulary of {vocabulary}")));
        }
        let (total, mut done, mut next) = (tokens.len(), 0, None);
        self.last = Stats::default();
        for chunk in tokens.chunks(self.terms.limits.chunk) {
            let predict = done + chunk.len() == total;
            self.stock.await_units([chunk.len(), usize::from(predict)], watch)?;
            let mut watch = |through| watch(Progress::Reading { done: done + through, total });
            if watch(0).is_break() {
                return Err(Error::stopped());
            }
            let choose = predict.then_some(&mut *choose as Choose<'_>);
            next = self.pass(chunk, choose, &mut watch)?;
            self.history.extend(chunk);
            done += chunk.len();
        }
        next.ok_or_else(|| refused("there is no token to read".into()))
    }

    /// Runs one pass whose material is in stock, and accounts for it.
    fn pass(
        &mut self,
        tokens: &[u32],
        choose: Option<Choose<'_>>,
        watch: &mut dyn FnMut(usize) -> ControlFlow<()>,
    ) -> Result<Option<u32>> {
        let units = [tokens.len(), usize::from(choose.is_some())];
        let (before, began) = (self.link.traffic(), Instant::now());
        self.stock.begin_pass();
        let next = self.online.pass(self.history.len(), tokens, choose, watch);
        let material = self.stock.end_pass(units);
        let after = self.link.traffic();
        for stats in [&mut self.last, &mut self.total] {
            stats.flights += after.flights - before.flights;
            stats.online_bytes += after.online_bytes - before.online_bytes;
            stats.offline_bytes += material.bytes + self.online.attention_bytes();
            stats.online_seconds += began.elapsed().as_secs_f64();
            stats.offline_seconds += material.seconds;
        }
        // The provider is not told why: the place of an overflow says something about the prompt.
        if next.as_ref().is_err_and(|error| error.kind != ErrorKind::Stopped) {
            self.link.close(None);
        }
        next
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.link.close(None);
        self.stock.close();
    }
}

fn refused(detail: String) -> Error {
    Error::new(Party::Agent, ErrorKind::Refused, detail)
}
