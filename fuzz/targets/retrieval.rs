//! The BFV public key, query and answer. Whatever is accepted must be safe to hand to OpenFHE.
#![no_main]

use std::sync::LazyLock;

use openfhe_sys::{ANSWER_BYTES, MAX_LEN, PublicKey, Query, SecretKey, query_bytes};

static SECRET: LazyLock<SecretKey> = LazyLock::new(|| SecretKey::generate().expect("a key"));

libfuzzer_sys::fuzz_target!(|input: (u16, u16, &[u8])| {
    let (len, offset, bytes) = (usize::from(input.0), usize::from(input.1), input.2);
    let stretched = |size| bytes.iter().copied().cycle().take(size).collect::<Vec<_>>();

    assert_eq!(SECRET.decrypt(bytes).is_ok(), bytes.len() == ANSWER_BYTES);
    if let Ok(entry) = SECRET.decrypt(&stretched(ANSWER_BYTES)) {
        assert!((entry as usize) < MAX_LEN);
    }

    // Random bytes are never a key, so they are also written over part of a real one.
    drop(PublicKey::decode(bytes));
    let mut key = SECRET.public_key();
    key.iter_mut().skip(offset).zip(bytes).for_each(|(to, from)| *to = *from);
    let Ok(key) = PublicKey::decode(&key) else { return };

    for query in [bytes, &stretched(query_bytes(len))] {
        let decoded = Query::decode(&key, len, query);
        assert_eq!(decoded.is_ok(), len > 0 && query.len() == query_bytes(len));
        if let Ok(query) = decoded {
            let table: Vec<u32> = (0..len as u32).collect();
            assert_eq!(query.answer(&table).map(|answer| answer.len()), Ok(ANSWER_BYTES));
        }
    }
});
