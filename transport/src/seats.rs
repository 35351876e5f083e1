//! A limit on concurrent work.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex};

use party_core::lock;

/// So many seats in all, and so many for each holder.
pub struct Seats<K> {
    taken: Arc<Mutex<HashMap<K, usize>>>,
    total: usize,
    each: usize,
}

/// A seat, which is free again once this is dropped.
pub struct Seat<K: Eq + Hash> {
    taken: Arc<Mutex<HashMap<K, usize>>>,
    holder: K,
}

impl<K: Clone + Eq + Hash> Seats<K> {
    /// `total` seats, of which one holder may take `each`.
    pub fn new(total: usize, each: usize) -> Self {
        Self { taken: Arc::default(), total, each }
    }

    /// A seat, or else the limit that is reached.
    pub fn take(&self, holder: K) -> Result<Seat<K>, usize> {
        let mut taken = lock(&self.taken);
        if taken.values().sum::<usize>() >= self.total {
            return Err(self.total);
        }
        let count = taken.entry(holder.clone()).or_default();
        if *count >= self.each {
            return Err(self.each);
        }
        *count += 1;
        Ok(Seat { taken: Arc::clone(&self.taken), holder })
    }

    /// The number of seats taken.
    pub fn taken(&self) -> usize {
        lock(&self.taken).values().sum()
    }
}

impl<K: Eq + Hash> Drop for Seat<K> {
    fn drop(&mut self) {
        lock(&self.taken).retain(|holder, count| {
            *count -= usize::from(*holder == self.holder);
            *count > 0
        });
    }
}
