//! Where a session stands. Provider and agent each keep one, and move it alike.

use permllm_model::{Attention, Span};

use crate::random::{Counters, Supply};
use crate::wire::Pass;
use crate::{Error, Party, Result, Terms};

/// Gives each pass its positions and its counters.
///
/// A *run* is a stretch of passes that only moves forward. A stop, an edit or a regeneration goes
/// back to a position already visited, and so begins a new run, with new attention masks.
#[derive(Default)]
pub(crate) struct Cursor {
    /// The number of tokens in the cache.
    kept: usize,
    /// The first position that this run has not visited.
    reached: usize,
    prefix: usize,
    pub run: u32,
    next: Counters,
}

impl Cursor {
    /// Spends the counters of a pass, whether or not it will complete.
    pub fn begin(&mut self, terms: &Terms, pass: Pass) -> Result<(Span, Counters)> {
        let (shape, limits) = (&terms.blueprint.shape, terms.limits);
        let (start, count) = (pass.start as usize, pass.count as usize);
        let fits = (1..=limits.chunk).contains(&count) && start + count <= limits.context;
        if !fits || start > self.kept || (1..self.prefix).contains(&start) {
            return Err(Error::protocol(Party::Agent, "its pass does not fit the conversation"));
        }
        if start == 0 {
            self.prefix = Span::prefix_of(shape, count);
        }
        if start != self.reached || (start == 0 && shape.attention == Attention::Prefix) {
            let spent = || Error::protocol(Party::Agent, "it has begun too many runs");
            self.run = self.run.checked_add(1).ok_or_else(spent)?;
        }
        (self.kept, self.reached) = (start, start + count);
        self.next[Supply::Attention] = attention_counter(self.run, start);
        let counters = self.next;
        self.next[Supply::Token] += count as u64;
        self.next[Supply::Prediction] += u64::from(pass.predict);
        Ok((Span { start, count, prefix: self.prefix }, counters))
    }

    /// Keeps the tokens of the pass.
    pub fn complete(&mut self) {
        self.kept = self.reached;
    }
}

/// Grows through a session, since runs only follow each other and each only moves forward.
pub(crate) fn attention_counter(run: u32, position: usize) -> u64 {
    u64::from(run) << 32 | position as u64
}
