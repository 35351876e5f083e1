//! The time of each step of a retrieval: `cargo bench -p openfhe-sys`.

use std::time::{Duration, Instant};

use openfhe_sys::{Error, PublicKey, Query, SecretKey, query_bytes};

const RUNS: usize = 41;

fn main() -> Result<(), Error> {
    let secret = SecretKey::generate()?;
    let public = PublicKey::decode(&secret.public_key())?;
    println!("entries  query bytes  median ms: query  decode  answer  decrypt");
    for len in [1000, 49_152, 130_528] {
        let table: Vec<u32> = (0..len as u32).rev().collect();
        let mut times = [const { Vec::new() }; 4];
        for index in 0..RUNS {
            let bytes = timed(&mut times[0], || secret.query(len, index))?;
            let query = timed(&mut times[1], || Query::decode(&public, len, &bytes))?;
            let answer = timed(&mut times[2], || query.answer(&table))?;
            assert_eq!(timed(&mut times[3], || secret.decrypt(&answer))?, table[index]);
        }
        let [query, decode, answer, decrypt] = times.map(|mut times| {
            times.sort();
            times[RUNS / 2].as_secs_f64() * 1e3
        });
        let bytes = query_bytes(len);
        println!("{len:7} {bytes:12} {query:17.2} {decode:7.2} {answer:7.2} {decrypt:8.3}");
    }
    Ok(())
}

fn timed<T>(times: &mut Vec<Duration>, step: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = step();
    times.push(start.elapsed());
    result
}
