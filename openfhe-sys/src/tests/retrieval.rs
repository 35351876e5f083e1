//! The right entry comes back.

use std::thread;

use super::{Pair, scattered};
use crate::{MAX_LEN, PublicKey, Query, SecretKey};

#[test]
fn entries_at_the_edges_of_tables_and_blocks() {
    let pair = Pair::new();
    for len in [1, 2, 1000, 4095, 4096, 4097, 8192, 49_152, 130_528] {
        let table = scattered(len);
        for index in [0, 1, 4095, 4096, len / 2, len - 1].into_iter().filter(|&index| index < len) {
            assert_eq!(pair.retrieve(&table, index), table[index], "entry {index} of {len}");
        }
    }
}

#[test]
fn the_least_and_the_greatest_entry_among_the_greatest() {
    let pair = Pair::new();
    for len in [724, 11_584, MAX_LEN] {
        let greatest = len as u32 - 1;
        let mut table = vec![greatest; len];
        table[7] = 0;
        assert_eq!(pair.retrieve(&table, 7), 0);
        assert_eq!(pair.retrieve(&table, len - 1), greatest);
    }
}

#[test]
fn stocked_queries_are_answered_in_any_order() {
    let pair = Pair::new();
    let table = scattered(50);
    let stock: Vec<_> = (0..table.len()).map(|index| pair.query(table.len(), index)).collect();
    for (query, &entry) in stock.into_iter().zip(&table).rev() {
        assert_eq!(pair.secret.decrypt(&query.answer(&table).unwrap()), Ok(entry));
    }
}

#[test]
fn threads_share_keys_and_make_their_own() {
    fn crosses_threads<T: Send + Sync>() {}
    crosses_threads::<(SecretKey, PublicKey, Query)>();

    let shared = &Pair::new();
    let table = &scattered(5000);
    thread::scope(|scope| {
        for first in 0..8 {
            scope.spawn(move || {
                let own = Pair::new();
                for index in (first..table.len()).step_by(500) {
                    assert_eq!(shared.retrieve(table, index), table[index]);
                    assert_eq!(own.retrieve(table, index), table[index]);
                }
            });
        }
    });
}
