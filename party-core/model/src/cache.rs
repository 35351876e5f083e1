//! The keys or values of one layer, and the two products of attention.

use permllm_kernels::Lane;

use crate::{Number, Rows, Shape};

/// A matrix for each key head that grows by a row with each token.
pub struct Cache<T> {
    heads: Vec<Vec<T>>,
    head_width: usize,
    /// The number of query heads that share a key head.
    group: usize,
}

impl<T: Number + Lane> Cache<T> {
    /// An empty cache.
    pub fn new(shape: &Shape) -> Self {
        Self {
            heads: vec![Vec::new(); shape.kv_heads],
            head_width: shape.head_width,
            group: shape.heads / shape.kv_heads,
        }
    }

    /// Adds tokens.
    pub fn append(&mut self, rows: &Rows<T>) {
        for row in rows.iter() {
            let parts = row.chunks_exact(self.head_width);
            self.heads.iter_mut().zip(parts).for_each(|(head, part)| head.extend_from_slice(part));
        }
    }

    /// Keeps the first `tokens` tokens.
    pub fn truncate(&mut self, tokens: usize) {
        self.heads.iter_mut().for_each(|head| head.truncate(tokens * self.head_width));
    }

    /// Adds `q·Kᵀ` to `scores`, whose widths say how many keys each query sees.
    pub fn add_scores(&self, q: &Rows<T>, scores: &mut Rows<T>) {
        for (q, scores) in q.iter().zip(scores.iter_mut()) {
            let seen = scores.len() / (self.heads.len() * self.group);
            let heads = q.chunks_exact(self.head_width).zip(scores.chunks_exact_mut(seen));
            for (head, (q, scores)) in heads.enumerate() {
                T::add_dots(self.rows(head, seen), q, scores);
            }
        }
    }

    /// Adds `p·V` to `context`.
    pub fn add_context(&self, p: &Rows<T>, context: &mut Rows<T>) {
        for (p, context) in p.iter().zip(context.iter_mut()) {
            let seen = p.len() / (self.heads.len() * self.group);
            let heads = p.chunks_exact(seen).zip(context.chunks_exact_mut(self.head_width));
            for (head, (p, context)) in heads.enumerate() {
                T::add_mix(self.rows(head, seen), p, context);
            }
        }
    }

    fn rows(&self, query_head: usize, count: usize) -> &[T] {
        &self.heads[query_head / self.group][..count * self.head_width]
    }
}
