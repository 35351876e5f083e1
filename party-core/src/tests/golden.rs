//! The bytes of version 1. Released peers and stored models depend on them: if one of these tests
//! fails, the change needs a new version, not a new constant.
//!
//! Messages are written out from postcard's specification. Streams and names were computed apart
//! from this crate, with OpenSSL's AES and Python's `blake3`.

use std::sync::Arc;

use permllm_model::card::{ChatGlmTokenizer, GgufTokenizer, Tokenizer};
use permllm_model::{Activation, Card, Op, Shape};
use rand::Rng;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::harness::*;
use crate::domain::Ring;
use crate::random::{Cipher, Label, Mask, Masks};
use crate::wire::{self, Answer, Batch, Call, Frame, Hello, Lane, Notice, Offer, Order, Pass};
use crate::wire::{Start, Stockpile, Ticket, greeting};
use crate::world::World;
use crate::{Blueprint, Error, ErrorKind, Limits, ModelId, Party, Provider};
use crate::{Seed, Seeds, Settings, Sharing, Terms};

const KEY: &str = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f";
const BLUEPRINT: &str =
    "01 04 02 01 02 03 05 ac02  00 0000803e 00 01 00 00 00  01 00 01 0000803f 00  00 00 00";

fn key() -> Seed {
    Seed::from_bytes(std::array::from_fn(|index| index as u8))
}

fn blueprint() -> Blueprint {
    let mut shape = Shape {
        layers: 1,
        width: 4,
        heads: 2,
        kv_heads: 1,
        head_width: 2,
        mlp_width: 3,
        ..llama()
    };
    (shape.vocabulary, shape.context, shape.epsilon) = (5, 300, 0.25);
    shape.rotary.truncate(1);
    shape.rotary[0].second = 1;
    Blueprint { shape, calibration: None }
}

#[test]
fn greetings_and_frames() {
    assert_eq!(greeting::encode(Party::Provider), b"PermLLM\x01\x00\x01\x00\x00");
    assert_eq!(greeting::encode(Party::Dealer), b"PermLLM\x01\x00\x01\x00\x01");
    assert_eq!(greeting::encode(Party::Agent), b"PermLLM\x01\x00\x01\x00\x02");
    let piece = |lane, last| Frame::Piece { lane, last, bytes: vec![0xab].into() };
    let frames = [
        (piece(Lane::Online, false), "00 ab"),
        (piece(Lane::Online, true), "01 ab"),
        (piece(Lane::Offline, false), "02 ab"),
        (piece(Lane::Offline, true), "03 ab"),
        (Frame::Stop, "04"),
        (Frame::Farewell(Error::new(Party::Dealer, ErrorKind::Busy, "no")), "05 01 05 026e6f"),
    ];
    for (frame, golden) in frames {
        assert_eq!(frame.encode(), bytes(golden));
        assert_eq!(Frame::decode(bytes(golden).into(), Party::Agent), Ok(frame));
    }
    assert_eq!(wire::PIECE, 262_144);
}

#[test]
fn handshake_messages() {
    let (ticket, model, api_key) =
        (Ticket(*key().expose()), ModelId([7; 32]), Some("k".to_owned()));
    let name = "07".repeat(32);
    pin(&Hello::PermLlm { sharing: Sharing::Ring, key: None }, "00 00 00");
    let sharing = Sharing::Real { noise_scale: 100.0 };
    pin(&Hello::PermLlm { sharing, key: api_key.clone() }, "00 01 0000c842 01016b");
    pin(&Start { ticket, public_key: vec![1, 2] }, &format!("{KEY} 020102"));
    pin(&Call::Deposit { seed: key() }, &format!("00 {KEY}"));
    let prepare = Call::Prepare { key: api_key, model, blueprint: blueprint() };
    pin(&prepare, &format!("01 01016b {name} {BLUEPRINT}"));
    let redeem = Call::Redeem { key: None, model, ticket, seed: Seed::from_bytes([9; 32]) };
    pin(&redeem, &format!("02 00 {name} {KEY} {}", "09".repeat(32)));
    pin(&Answer::Ready, "00");
    pin(&Answer::Missing, "01");
    pin(&Answer::Ticket(ticket), &format!("02 {KEY}"));
}

#[test]
fn the_offer() {
    let limits = Limits { context: 200, chunk: 3, tokens: 4, predictions: 5 };
    let card = Card {
        name: "n".into(),
        tokenizer: Tokenizer::Json("{}".into()),
        template: Some("t".into()),
        special_tokens: vec![("a".into(), "b".into())],
        stop_tokens: vec![4],
        temperature: Some(1.0),
        top_p: None,
        top_k: Some(9),
    };
    let terms = Terms { blueprint: blueprint(), limits, weight_seed: key() };
    let golden = "016e 00027b7d 010174 0101610162 0104 010000803f 00 0109";
    pin(&Offer { terms, card }, &format!("{BLUEPRINT} c801 03 04 05 {KEY} {golden}"));

    let gguf = GgufTokenizer {
        model: "m".into(),
        pre: None,
        tokens: vec!["a".into()],
        token_type: vec![3],
        scores: vec![1.0],
        merges: Vec::new(),
        add_space_prefix: Some(true),
    };
    pin(&Tokenizer::Gguf(gguf), "01 016d 00 010161 0106 010000803f 00 0101");
    let (model, remove_space, lower_case) = (vec![8], true, false);
    let pieces =
        ChatGlmTokenizer { model, first_id: 1, gmask: 2, sop: 3, remove_space, lower_case };
    pin(&Tokenizer::ChatGlm(pieces), "02 0108 01 02 03 01 00");

    let Shape { norm, activation, residual, attention, .. } = glm();
    pin(&(norm, Activation::Gelu, activation, residual, attention), "01 01 02 0100000040 01");
}

#[test]
fn session_messages() {
    use ErrorKind::*;
    pin(&Pass { start: 300, count: 2, predict: true }, "ac02 02 01");
    pin(&Batch { pile: Stockpile::Tokens, count: 64 }, "00 40");
    pin(&Batch { pile: Stockpile::Predictions, count: 1 }, "01 01");
    pin(&Order { run: 1, layer: 2, start: 3, count: 4, prefix: 5 }, "01 02 03 04 05");
    pin(&Notice::Stocked { dealer_bytes: 1 << 14 }, "00 808001");
    pin(&Notice::Dry(Error::new(Party::Dealer, Unreachable, "x")), "01 01 00 0178");
    pin(&[Version, Protocol, Unauthorised, Quota, Busy], "01 02 03 04 05");
    pin(&[Idle, Refused, Overflow, Internal, Stopped], "06 07 08 09 0a");
}

#[test]
fn a_stream_is_aes_in_counter_mode() {
    let (label, mut out) = (Label { node: Op::Softmax.at(3), mask: Mask::Reply }, [0u8; 5000]);
    Cipher::new(&key()).stream(label, 5 << 32 | 7).fill(&mut out);
    assert_eq!(out[..24], bytes("54e351c536d6591bbd1d4659346dc3e7 8a7716656ea90ecb"));
    assert_eq!(out[4096..4112], bytes("f5461f97871ef3090440a563df2312f0"));
    assert_eq!(out[4992..], bytes("9464e3b4522414f9"));
}

#[test]
fn a_sessions_masks_permutations_and_indices() {
    let mut masks = Masks::new(Party::Agent, &Arc::new(Ring), &blueprint(), &key());
    let share = masks.draw(Op::Qkv.at(0), Mask::Share, &[2]).unwrap();
    assert_eq!(share.values(), [0xafcc_9835_da93_c263, 0x060a_1db1_c263_a1a6]);
    let shuffle = masks.shuffle(Op::Softmax.at(0), 3, &[12]).unwrap();
    assert_eq!(shuffle.into_sources(), [1, 0, 3, 2, 11, 8, 10, 9, 7, 6, 4, 5]);
    assert_eq!(masks.indices(Op::Prediction.at(0), 1000, 1).unwrap(), [11]);
}

fn provider(shape: Shape, weight: f32) -> Provider {
    let model = Synthetic::changed(shape, move |_, _| weight);
    Provider::load(&model, Settings { chunk: 2, ..LEAN }, &key(), cpu(), &|_, _| ()).unwrap()
}

#[test]
fn a_models_name_mask_and_masked_bytes() {
    let (first, mut masked) = (provider(blueprint().shape, 0.5), blake3::Hasher::new());
    let name = "604a9dbfaf661dbfc796aaaa81dbcdaf5283201ffe63c439b8c2110dcad7257a";
    let mask = "43cac04f173369ae816b1cb26f44c6b7b61152f403a3babe74611397aa715f23";
    let hash = "d2bedce1fb15906feef1bae98c28b88487366c87a41a066bef63a43d87d40bc6";
    let mut upload = |row: &[u8]| {
        masked.update(row);
        Ok(())
    };
    first.write_masked(&mut upload).unwrap();
    assert_eq!(first.id().to_string(), name);
    assert_eq!(first.terms().weight_seed.expose()[..], bytes(mask));
    assert_eq!((masked.count(), masked.finalize().to_string().as_str()), (992, hash));

    // Two models under one mask would give the dealer their difference.
    let second = provider(blueprint().shape, 0.499);
    assert_ne!(second.id(), first.id());
    assert_ne!(second.terms().weight_seed.expose(), first.terms().weight_seed.expose());
}

/// This digest alone was recorded from version 1 itself. It pins the order and the label of every
/// correction, and the size of every flight.
#[test]
fn the_dealers_material_and_the_sizes_of_the_flights() {
    let Shape { norm, residual, attention, .. } = glm();
    let shape = blueprint().shape;
    let shape = Shape { norm, residual, attention, head_norms: true, branch_norms: true, ..shape };
    let (mut world, tap) = (World::new(provider(shape, 0.5), cpu()).unwrap(), Tap::default());
    world.interceptor = tap.interceptor();
    let seeds = Seeds { provider: key(), agent: Seed::from_bytes([9; 32]) };
    open(&world, seeds).begin(&[1, 2]).unwrap();

    let mut digest = blake3::Hasher::new();
    digest.update(&tap.flights(routes::DEALER_MATERIAL)[..2].concat());
    digest.update(&tap.flights(routes::ATTENTION_MATERIAL)[0]);
    for flight in [routes::FROM_AGENT, routes::TO_AGENT].map(|route| tap.flights(route)).concat() {
        digest.update(&(flight.len() as u32).to_le_bytes());
    }
    let recorded = "e6bfc37136d108f7ccaa6d9aea196a1cdeff549d2a18a45b81658e430193f1f1";
    assert_eq!(digest.finalize().to_string(), recorded);
}

/// Checks a message both ways, and that its decoder refuses it cut short or with more after it, and
/// survives any change to it.
#[track_caller]
fn pin<T: Serialize + DeserializeOwned>(message: &T, golden: &str) {
    let golden = bytes(golden);
    let again = |bytes: &[u8]| Some(wire::encode(&wire::decode::<T>(bytes, Party::Agent).ok()?));
    assert_eq!(wire::encode(message), golden);
    assert_eq!(again(&golden).as_ref(), Some(&golden));
    assert!((0..golden.len()).all(|end| again(&golden[..end]).is_none()));
    assert_eq!(again(&[&golden[..], &[0]].concat()), None);

    let mut rng = rng(0);
    for _ in 0..1000 {
        let mut changed = golden.clone();
        for _ in 0..rng.random_range(1..4) {
            changed[rng.random_range(0..golden.len())] = rng.random();
        }
        assert!(again(&changed).is_none_or(|bytes| bytes.len() <= changed.len()));
    }
}

fn bytes(spaced: &str) -> Vec<u8> {
    hex::decode(spaced.replace(' ', "")).unwrap()
}
