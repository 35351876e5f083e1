//! A frame has one spelling, and a peer's farewell is fit to print.
#![no_main]

use party_core::wire::Frame;
use party_core::{ErrorKind, Party};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for sender in [Party::Provider, Party::Dealer, Party::Agent] {
        match Frame::decode(bytes.to_vec().into(), sender) {
            Ok(Frame::Farewell(error)) => {
                assert!(error.detail.chars().count() <= 400);
                assert!(!error.detail.contains(char::is_control));
                assert_ne!(error.kind, ErrorKind::Stopped);
            }
            Ok(frame) => {
                assert_eq!(frame.encode(), bytes);
                assert!(frame != Frame::Stop || sender == Party::Agent);
            }
            Err(error) => assert_eq!((error.party, error.kind), (sender, ErrorKind::Protocol)),
        }
    }
});
