//! Tests of the whole exchange. They sit inside the crate to read the noise with the secret.

mod format;
mod privacy;
mod retrieval;

use crate::{PublicKey, Query, SecretKey};

/// Both ends of an exchange.
struct Pair {
    secret: SecretKey,
    public: PublicKey,
}

impl Pair {
    fn new() -> Self {
        let secret = SecretKey::generate().unwrap();
        Self { public: PublicKey::decode(&secret.public_key()).unwrap(), secret }
    }

    fn query(&self, len: usize, index: usize) -> Query {
        Query::decode(&self.public, len, &self.secret.query(len, index).unwrap()).unwrap()
    }

    fn retrieve(&self, table: &[u32], index: usize) -> u32 {
        self.secret.decrypt(&self.query(table.len(), index).answer(table).unwrap()).unwrap()
    }
}

/// A permutation of `0..len` in which neighbours are far apart.
fn scattered(len: usize) -> Vec<u32> {
    const PRIME: usize = 2_654_435_761;
    (0..len).map(|i| ((i + 1) * PRIME % len) as u32).collect()
}
