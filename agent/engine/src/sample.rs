//! Chooses the next token from logits whose order is a secret.
//!
//! A token is known here only by its logit, so a draw is mapped through the cumulative
//! distribution taken from the likeliest token down. That makes a seeded choice the same in any
//! order. The protocol's rounding changes it only if the draw lands on the edge between two tokens,
//! or on one of two tokens that are all but tied. Nothing is sorted: selection takes linear time.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::Sampling;

/// The likeliest token's weight. Weights are integers, so that no sum depends on the order.
const UNIT: f32 = (1u64 << 40) as f32;

/// A token this far below the best is left out: a million of them would weigh under 10⁻⁴.
const NEGLIGIBLE: f32 = 24.0;

pub(crate) struct Sampler {
    sampling: Sampling,
    random: StdRng,
    candidates: Vec<Candidate>,
}

pub(crate) struct Choice {
    pub(crate) index: usize,
    /// At temperature 1, among all tokens.
    pub(crate) logprob: f32,
}

struct Candidate {
    /// The bits of its distance below the best logit, which order as the distance does.
    rank: u32,
    index: u32,
    weight: u64,
}

impl Sampler {
    pub(crate) fn new(sampling: Sampling, seed: Option<u64>) -> Self {
        let random = seed.map_or_else(StdRng::from_os_rng, StdRng::seed_from_u64);
        Self { sampling, random, candidates: Vec::new() }
    }

    /// Chooses one of `logits`, which are not empty.
    pub(crate) fn choose(&mut self, logits: &[f32]) -> Choice {
        let (mut index, mut best) = (0, f32::NEG_INFINITY);
        for (at, &logit) in logits.iter().enumerate() {
            if logit > best {
                (index, best) = (at, logit);
            }
        }
        if self.sampling.temperature > 0.0 {
            index = self.draw(logits, best).unwrap_or(index);
        }
        let mut total = 0.0;
        for &logit in logits {
            if best - logit < NEGLIGIBLE {
                total += f64::from((logit - best).exp());
            }
        }
        Choice { index, logprob: logits[index] - best - total.ln() as f32 }
    }

    /// Applies temperature, top-k and top-p in that order, as transformers does.
    fn draw(&mut self, logits: &[f32], best: f32) -> Option<usize> {
        let Sampling { temperature, top_p, top_k } = self.sampling;
        self.candidates.clear();
        for (&logit, index) in logits.iter().zip(0..) {
            let gap = (best - logit).abs();
            if gap / temperature < NEGLIGIBLE {
                self.candidates.push(Candidate { rank: gap.to_bits(), index, weight: 0 });
            }
        }
        if (1..self.candidates.len()).contains(&(top_k as usize)) {
            self.candidates.select_nth_unstable_by_key(top_k as usize, |c| c.rank);
            self.candidates.truncate(top_k as usize);
        }
        for candidate in &mut self.candidates {
            let gap = f32::from_bits(candidate.rank);
            candidate.weight = ((-gap / temperature).exp() * UNIT) as u64;
        }
        let share = |all: &[Candidate], fraction: f64| (weight(all) as f64 * fraction) as u64;
        if top_p < 1.0 {
            let nucleus = share(&self.candidates, top_p.into());
            let last = covering(&mut self.candidates, nucleus.saturating_sub(1));
            self.candidates.truncate(last + 1);
        }
        let drawn = share(&self.candidates, self.random.random());
        let chosen = covering(&mut self.candidates, drawn);
        self.candidates.get(chosen).map(|candidate| candidate.index as usize)
    }
}

/// Lays the weights end to end from the likeliest down, and finds the candidate that covers
/// `point`. Returns its place, with all likelier candidates moved before it.
fn covering(candidates: &mut [Candidate], mut point: u64) -> usize {
    let (mut start, mut end) = (0, candidates.len());
    while end - start > 1 {
        // The first cut is near the top, where most of the weight usually is.
        let half = (end - start) / 2;
        let middle = start + if start == 0 { half.min(256) } else { half };
        candidates[start..end].select_nth_unstable_by_key(middle - start, |c| c.rank);
        match point.checked_sub(weight(&candidates[start..middle])) {
            Some(beyond) => (start, point) = (middle, beyond),
            None => end = middle,
        }
    }
    start
}

fn weight(candidates: &[Candidate]) -> u64 {
    candidates.iter().map(|candidate| candidate.weight).sum()
}
