//! One party's masks for one session, each drawn once.

use std::collections::HashMap;
use std::sync::Arc;

use permllm_model::{Node, Rows};

use super::{Cipher, Counters, Label, Mask, Seed, Shuffle, Stream, Supply};
use crate::domain::Domain;
use crate::{Blueprint, Error, Party, Result};

/// The streams of a session's seed. Every draw takes one stream for each token in hand.
///
/// A ledger holds each label's first unused counter, and a draw below it is an error: whatever a
/// peer or a bug asks for, no mask is handed out twice.
pub(crate) struct Masks<D> {
    /// Where the tokens in hand begin.
    pub counters: Counters,
    holder: Party,
    domain: Arc<D>,
    cipher: Cipher,
    ledger: HashMap<Label, u64>,
}

impl<D: Domain> Masks<D> {
    /// The key depends on the blueprint too. A provider that describes one model to the agent and
    /// another to the dealer, say with weaker masks, is dealt nothing about the agent's streams.
    pub fn new(holder: Party, domain: &Arc<D>, blueprint: &Blueprint, seed: &Seed) -> Self {
        let key = seed.derive("PermLLM 1 session streams", &blueprint.digest());
        Self {
            counters: Counters::default(),
            holder,
            domain: Arc::clone(domain),
            cipher: Cipher::new(&key),
            ledger: HashMap::new(),
        }
    }

    /// Rows of noise.
    pub fn draw(&mut self, node: Node, mask: Mask, widths: &[usize]) -> Result<Rows<D::Number>> {
        let counters = self.claim(Label { node, mask }, widths.len())?;
        Ok(self.replay(node, mask, counters, widths))
    }

    /// Rows of noise that were drawn before. The dealer keeps no masks of past keys and values,
    /// and makes them again by this.
    pub fn replay(
        &self,
        node: Node,
        mask: Mask,
        counters: impl Iterator<Item = u64>,
        widths: &[usize],
    ) -> Rows<D::Number> {
        let label = Label { node, mask };
        let mut rows = Rows::zeros(widths);
        for (row, counter) in rows.iter_mut().zip(counters) {
            self.domain.noise(label, self.cipher.stream(label, counter), row);
        }
        rows
    }

    /// A permutation for each of some planes of `groups` groups.
    pub fn shuffle(&mut self, node: Node, groups: usize, widths: &[usize]) -> Result<Shuffle> {
        let streams = self.streams(Label { node, mask: Mask::Order }, widths.len())?;
        Ok(Shuffle::draw(streams.zip(widths.iter().copied()), groups))
    }

    /// `count` uniform indices below `bound`.
    pub fn indices(&mut self, node: Node, bound: usize, count: usize) -> Result<Vec<usize>> {
        let streams = self.streams(Label { node, mask: Mask::Index }, count)?;
        Ok(streams.map(|stream| stream.integers().below(bound as u32) as usize).collect())
    }

    fn streams(&mut self, label: Label, count: usize) -> Result<impl Iterator<Item = Stream<'_>>> {
        let counters = self.claim(label, count)?;
        let cipher = &self.cipher;
        Ok(counters.map(move |counter| cipher.stream(label, counter)))
    }

    fn claim(&mut self, label: Label, count: usize) -> Result<std::ops::Range<u64>> {
        let first = self.counters[Supply::of(label.node)];
        let unused = self.ledger.entry(label).or_default();
        match first.checked_add(count as u64) {
            Some(end) if first >= *unused => {
                *unused = end;
                Ok(first..end)
            }
            _ => {
                let detail = format!("a mask of {} would be used twice", label.node);
                Err(Error::new(self.holder, crate::ErrorKind::Refused, detail))
            }
        }
    }
}
