//! Sampling, against its definition.

use std::time::Instant;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use crate::Sampling;
use crate::sample::Sampler;

fn sampler(temperature: f32, top_k: u32, top_p: f32, seed: u64) -> Sampler {
    Sampler::new(Sampling { temperature, top_p, top_k }, Some(seed))
}

/// Logits like a language model's: probability falls as a power of the rank.
fn shuffled_logits(count: usize, random: &mut StdRng) -> Vec<f32> {
    let mut logits: Vec<f32> = (1..=count).map(|rank| 9.0 - 1.8 * (rank as f32).ln()).collect();
    logits.shuffle(random);
    logits
}

#[test]
fn draws_follow_the_distribution() {
    const DRAWS: usize = 20_000;
    let probabilities = [0.15f32, 0.4, 0.05, 0.3, 0.1];
    let logits = probabilities.map(|p| p.ln() + 300.0);
    for (temperature, top_k, top_p, weights) in [
        (1.0, 0, 1.0, probabilities),
        (0.5, 9, 1.0, probabilities.map(|p| p * p)),
        (1.0, 2, 1.0, [0.0, 0.4, 0.0, 0.3, 0.0]),
        (1.0, 0, 0.75, [0.15, 0.4, 0.0, 0.3, 0.0]),
        // Top-p applies to what top-k leaves: 0.7 of 0.85 is over 0.75.
        (1.0, 3, 0.75, [0.0, 0.4, 0.0, 0.3, 0.0]),
        (1.0, 0, 0.0, [0.0, 1.0, 0.0, 0.0, 0.0]),
        (0.0, 0, 1.0, [0.0, 1.0, 0.0, 0.0, 0.0]),
        (1e-40, 0, 1.0, [0.0, 1.0, 0.0, 0.0, 0.0]),
        (f32::MAX, 0, 1.0, [1.0; 5]),
    ] {
        let (mut sampler, mut counts) = (sampler(temperature, top_k, top_p, 7), [0; 5]);
        for _ in 0..DRAWS {
            let choice = sampler.choose(&logits);
            assert!((choice.logprob - probabilities[choice.index].ln()).abs() < 1e-3);
            counts[choice.index] += 1;
        }
        for (count, weight) in counts.into_iter().zip(weights) {
            let mean = DRAWS as f32 * weight / weights.iter().sum::<f32>();
            assert!((count as f32 - mean).abs() <= 4.0 * mean.sqrt(), "{counts:?} for {weights:?}");
        }
    }
}

#[test]
fn a_seeded_choice_is_that_of_a_full_sort_in_any_order() {
    let mut random = StdRng::seed_from_u64(1);
    let mut logits = shuffled_logits(3000, &mut random);
    let mut sorted = logits.clone();
    sorted.sort_by(|a, b| b.total_cmp(a));
    let sums = sorted.iter().scan(0.0, |sum, &logit| {
        *sum += f64::from(logit / 2.0).exp();
        Some(*sum)
    });
    let sums: Vec<f64> = sums.take(2000).collect();
    let nucleus = sums[sums.partition_point(|&sum| sum < 0.9 * sums[1999])];
    for seed in 0..200 {
        let point = StdRng::seed_from_u64(seed).random::<f64>() * nucleus;
        logits.shuffle(&mut random);
        let chosen = sampler(2.0, 2000, 0.9, seed).choose(&logits).index;
        assert_eq!(logits[chosen], sorted[sums.partition_point(|&sum| sum <= point)]);
    }
}

#[test]
fn the_protocols_rounding_seldom_changes_a_seeded_choice() {
    let mut random = StdRng::seed_from_u64(2);
    let logits = shuffled_logits(2000, &mut random);
    let differs = |&seed: &u64| {
        let noisy: Vec<f32> =
            logits.iter().map(|x| x + random.random_range(-0.004..0.004)).collect();
        let choose = |logits| sampler(1.0, 0, 1.0, seed).choose(logits).index;
        choose(&logits) != choose(&noisy)
    };
    assert!((0..1000).filter(differs).count() < 30);
}

#[test]
fn logits_that_are_not_numbers_cause_no_panic() {
    for logits in [[f32::NAN; 2], [f32::INFINITY, 0.0], [f32::NEG_INFINITY; 2]] {
        assert_eq!(sampler(1.0, 1, 0.5, 0).choose(&logits).index, 0);
    }
}

#[test]
#[ignore = "a benchmark: run it with --ignored --nocapture"]
fn microseconds_for_one_choice() {
    for count in [49_152, 151_936] {
        let logits = shuffled_logits(count, &mut StdRng::seed_from_u64(3));
        for (temperature, top_k, top_p) in [(0.0, 0, 1.0), (0.7, 20, 0.8), (1.0, 0, 0.9)] {
            let mut sampler = sampler(temperature, top_k, top_p, 0);
            let time = |_| {
                let start = Instant::now();
                std::hint::black_box(sampler.choose(&logits).logprob);
                start.elapsed().as_micros()
            };
            let mut times: Vec<_> = (0..201).map(time).collect();
            times.sort_unstable();
            println!(
                "{count} logits, T {temperature}, k {top_k}, p {top_p}: median {}",
                times[100]
            );
        }
    }
}
