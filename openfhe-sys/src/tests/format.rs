//! Sizes are exact, and malformed input is refused.

use super::Pair;
use crate::ring::{DEGREE, PRIMES, Poly};
use crate::{ANSWER_BYTES, Error, MAX_LEN, PUBLIC_KEY_BYTES, PublicKey, Query, query_bytes};

#[test]
fn sizes_are_exact() {
    let pair = Pair::new();
    assert_eq!((pair.secret.public_key().len(), PUBLIC_KEY_BYTES), (114_688, 114_688));
    assert_eq!((pair.query(1, 0).answer(&[0]).unwrap().len(), ANSWER_BYTES), (16_388, 16_388));
    for (len, width) in [(1, 8), (724, 10), (725, 11), (11_584, 11), (11_585, 12), (49_152, 12)] {
        assert_eq!(query_bytes(len), 32 + len * width, "{len} entries");
        assert_eq!(pair.secret.query(len, 0).unwrap().len(), query_bytes(len));
    }
    assert_eq!(query_bytes(MAX_LEN), 32 + 13 * MAX_LEN);
    assert_eq!(query_bytes(usize::MAX), usize::MAX);
}

#[test]
fn masks_are_aes_256_in_counter_mode() {
    // From `openssl enc -aes-256-ecb` with a zero key, of the little-endian counters 0 and 2^64.
    let blocks = [0xdc95c078a2408989ad48a21492842087, 0x4816efe3deb380566eba0c17bf582090];
    for (position, block) in blocks.map(u128::swap_bytes).into_iter().enumerate() {
        let mask = Poly::expand(&[0; 32], position);
        let residues = [mask.as_ref()[0], mask.as_ref()[DEGREE]];
        assert_eq!(residues, [block as u64 >> 10, (block >> 64) as u64 >> 10]);
    }
}

#[test]
fn messages_of_the_wrong_size_are_refused() {
    let pair = Pair::new();
    let wrong = |size: usize| [0, size - 1, size + 1].map(|found| vec![0; found]);
    for bytes in wrong(PUBLIC_KEY_BYTES) {
        assert!(matches!(PublicKey::decode(&bytes), Err(Error::Size { what: "public key", .. })));
    }
    for bytes in wrong(query_bytes(10)) {
        let query = Query::decode(&pair.public, 10, &bytes);
        assert!(matches!(query, Err(Error::Size { what: "query", .. })));
    }
    for bytes in wrong(ANSWER_BYTES) {
        assert!(matches!(pair.secret.decrypt(&bytes), Err(Error::Size { what: "answer", .. })));
    }
}

#[test]
fn a_residue_must_be_below_its_own_prime() {
    let key = Pair::new().secret.public_key();
    for (tower, prime) in PRIMES.into_iter().cycle().take(4).enumerate() {
        for residue in [tower * DEGREE, (tower + 1) * DEGREE - 1] {
            let accepts = |value: u64| {
                let mut key = key.clone();
                key[7 * residue..][..7].copy_from_slice(&value.to_le_bytes()[..7]);
                PublicKey::decode(&key).is_ok()
            };
            assert_eq!([prime - 1, prime, u64::MAX].map(accepts), [true, false, false]);
        }
    }
}

#[test]
fn lengths_indices_and_entries_out_of_range_are_refused() {
    let pair = Pair::new();
    for len in [0, MAX_LEN + 1, usize::MAX] {
        assert_eq!(pair.secret.query(len, 0), Err(Error::Length(len)));
        assert_eq!(Query::decode(&pair.public, len, &[0; 32]).unwrap_err(), Error::Length(len));
    }
    assert_eq!(pair.secret.query(3, 3), Err(Error::Range("the index")));
    assert!(matches!(pair.query(3, 0).answer(&[0, 1]), Err(Error::Size { what: "table", .. })));
    assert!(matches!(pair.query(3, 0).answer(&[0, 1, 3]), Err(Error::Range(_))));
}

#[test]
fn any_bytes_of_the_right_size_are_a_query_or_an_answer() {
    let pair = Pair::new();
    for byte in [0, 0xff] {
        let query = Query::decode(&pair.public, 5000, &vec![byte; query_bytes(5000)]).unwrap();
        assert_eq!(query.answer(&[4999; 5000]).unwrap().len(), ANSWER_BYTES);
        assert!((pair.secret.decrypt(&[byte; ANSWER_BYTES]).unwrap() as usize) < MAX_LEN);
    }
}

#[test]
fn debug_output_holds_no_secret() {
    let pair = Pair::new();
    let shown = format!("{:?} {:?} {:?}", pair.secret, pair.public, pair.query(3, 1));
    assert_eq!(shown, "SecretKey { .. } PublicKey { .. } Query { len: 3, .. }");
}
