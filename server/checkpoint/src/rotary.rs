//! Rotary embeddings: their frequencies, and which elements of a head turn together.
//!
//! The arithmetic is float32, as it was when the models were trained.

use permllm_model::{Axis, RotaryPair};

use crate::Result;

/// Which elements of a head turn together.
#[derive(Clone, Copy)]
pub enum Pairing {
    /// Element `i` of the first half with element `i` of the second.
    Halves,
    /// Elements `2i` and `2i + 1`.
    Neighbours,
}

impl Pairing {
    /// A pair for each frequency, over the elements from `start` on.
    pub fn pairs(self, frequencies: &[f32], start: usize, axis: Axis) -> Vec<RotaryPair> {
        let pair = |(i, &frequency)| {
            let (first, second) = match self {
                Self::Halves => (i, i + frequencies.len()),
                Self::Neighbours => (2 * i, 2 * i + 1),
            };
            RotaryPair { first: start + first, second: start + second, frequency, axis }
        };
        frequencies.iter().enumerate().map(pair).collect()
    }
}

/// The unscaled frequencies of `width` elements, which a checked shape bounds.
pub fn frequencies(base: f32, width: usize) -> Result<Vec<f32>> {
    if !width.is_multiple_of(2) {
        refuse!("the rotary embedding would turn {width} elements of a head, which do not pair up");
    }
    let base = f64::from(positive("the rotary base (`rope_theta`)", base)?);
    let power = |i| base.powf(f64::from(i as f32 / width as f32)) as f32;
    Ok((0..width).step_by(2).map(|i| power(i).recip()).collect())
}

pub fn positive(what: &str, value: f32) -> Result<f32> {
    if !(value.is_finite() && value > 0.0) {
        refuse!("{what} is {value}, not a positive number");
    }
    Ok(value)
}
