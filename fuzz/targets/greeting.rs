//! A greeting is accepted only with the magic, a version that we speak, and the expected role.
#![no_main]

use party_core::Party;
use party_core::wire::greeting::{self, VERSION};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for expected in [Party::Provider, Party::Dealer, Party::Agent] {
        match greeting::decode(bytes, &[expected]) {
            Ok(party) => {
                let version = |at: usize| u16::from_le_bytes([bytes[at], bytes[at + 1]]);
                assert!(bytes.starts_with(b"PermLLM"));
                assert!((version(7)..=version(9)).contains(&VERSION));
                assert_eq!((party, bytes[11]), (expected, expected as u8));
            }
            Err(error) => assert_eq!(error.party, expected),
        }
    }
});
