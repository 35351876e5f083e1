//! Any reads over any frames give the bytes of their lane in order, or an error.
#![no_main]

use std::time::Duration;

use party_core::link::{Carrier, Link, Mailbox, Reader};
use party_core::wire::{Call, Frame, Lane};
use party_core::{Error, ErrorKind, Party, Result};

libfuzzer_sys::fuzz_target!(|input: (Vec<u8>, Vec<Vec<u8>>)| {
    let (reads, frames) = input;
    let mailbox = Mailbox::new(Party::Agent);
    let mut sent = Vec::new();
    for frame in frames.iter().take_while(|&frame| mailbox.deliver(frame.clone().into()).is_ok()) {
        if let Ok(Frame::Piece { lane: Lane::Online, bytes, .. }) =
            Frame::decode(frame.clone().into(), Party::Agent)
        {
            sent.extend(bytes);
        }
    }
    mailbox.fail(Error::new(Party::Agent, ErrorKind::Unreachable, "it hung up"));

    // No patience runs out, so a read that waited on the ended link would show as a hang.
    let mut reader = Reader::new(&Link::new(Nowhere, mailbox), Lane::Online, Duration::MAX);
    let mut rest = sent.as_slice();
    for read in reads {
        match read {
            0 if reader.finish().is_ok() => {}
            1 if reader.message::<Call>().is_ok() => {
                let (length, after) = rest.split_first_chunk().expect("a length was read");
                rest = &after[u32::from_le_bytes(*length) as usize..];
            }
            0 | 1 => return,
            length => {
                let Ok(bytes) = reader.bytes(usize::from(length - 1)) else { return };
                assert_eq!(rest.split_off(..usize::from(length - 1)), Some(&bytes[..]));
            }
        }
    }
});

struct Nowhere;

impl Carrier for Nowhere {
    fn send(&self, _: Vec<Vec<u8>>) -> Result<()> {
        Ok(())
    }

    fn close(&self, _: Option<Vec<u8>>) {}
}
