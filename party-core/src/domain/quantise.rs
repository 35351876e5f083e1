//! Weights for the ring: 16-bit mantissas, and a private whole factor for each row.

use permllm_kernels::{Device, Matrix, Residence, Source, matrix_buffer};
use permllm_model::{Checkpoint, Folded, Form, ModelError, Node, Op, Rows, Shape};

use super::format::{OUTPUT, WEIGHT};
use super::{Element, Format, Weights};

/// Exact truncation needs its input below 2^62, and the agent is never shown that input. So these
/// bounds are proved from the weights: on queries, keys and values as a linear node gives them,
const LIFT_BOUND: f64 = (1u64 << (62 - OUTPUT)) as f64;
/// and on values, whose mixture lies in a narrower ring.
const VALUE_BOUND: f64 = 2048.0;

/// One linear node's weights in fixed point.
pub(crate) struct Quantised {
    form: Form,
    mantissas: Vec<i16>,
    factors: Vec<u64>,
    bias: Vec<u64>,
    residence: Residence,
}

impl Weights<u64> for Quantised {
    fn load(checkpoint: &dyn Checkpoint, node: Node) -> Result<Self, ModelError> {
        let shape = checkpoint.shape();
        let folded = Folded::new(checkpoint, node)?;
        let form = folded.form();
        let shrink = match node.op {
            Op::Qkv | Op::Output => value_shrink(checkpoint, node.layer)?,
            _ => 1.0,
        };
        let mut this = Self {
            form,
            mantissas: matrix_buffer(form.rows * form.columns),
            factors: Vec::with_capacity(form.rows),
            bias: Vec::with_capacity(form.rows),
            residence: Residence::default(),
        };
        for tile in folded.tiles(0) {
            let tile = tile?;
            let rows = tile.weights.chunks_exact(form.columns).zip(tile.bias);
            for (row, (weights, bias)) in tile.rows.zip(rows) {
                let (gain, bias) = match node.op {
                    Op::Qkv if row >= first_value(shape) => (shrink, bias * shrink),
                    Op::Output => (shrink.recip(), bias),
                    _ => (1.0, bias),
                };
                let largest = largest(weights) * gain;
                if !fits(shape, node.op, weights, largest, bias) {
                    return Err(ModelError::new(format!(
                        "the weights of {node} would overflow the fixed-point range"
                    )));
                }
                this.push(weights, gain, largest, bias);
            }
        }
        Ok(this)
    }

    fn apply(&self, device: &dyn Device, x: &Rows<u64>) -> Result<Rows<u64>, ModelError> {
        let Form { rows, columns, diagonal } = self.form;
        let mut y = if diagonal {
            let pairs = x.values().iter().zip(self.mantissas.iter().cycle());
            pairs.map(|(x, &mantissa)| x.wrapping_mul(mantissa as u64)).collect()
        } else {
            let source = Source::Stored(&self.mantissas, &self.residence);
            let product = device.mantissa_product(Matrix { rows, columns, source }, x.values());
            product.map_err(|error| ModelError::new(error.to_string()))?
        };
        for y in y.chunks_exact_mut(rows) {
            for ((y, &factor), &bias) in y.iter_mut().zip(&self.factors).zip(&self.bias) {
                *y = y.wrapping_mul(factor).wrapping_add(bias);
            }
        }
        Ok(Rows::even(y, rows))
    }

    fn copy_row(&self, row: usize, out: &mut [u64]) {
        let (mantissas, factor) = (&self.mantissas[row * self.form.columns..], self.factors[row]);
        out.iter_mut().zip(mantissas).for_each(|(out, &m)| *out = factor.wrapping_mul(m as u64));
    }

    fn fingerprint(&self) -> blake3::Hash {
        let mut hasher = blake3::Hasher::new();
        hasher.update(bytemuck::cast_slice(&self.mantissas));
        hasher.update(bytemuck::cast_slice(&self.factors)).finalize()
    }
}

impl Quantised {
    /// Adds the row `gain · weights`, whose largest magnitude is given.
    fn push(&mut self, weights: &[f32], gain: f32, largest: f32, bias: f32) {
        // Adding 1.5 · 2^23 rounds to an integer and leaves it in the low bits.
        const ROUNDER: f32 = 12_582_912.0;
        let unit = f64::from(1 << WEIGHT);
        let factor = (f64::from(largest) * unit / f64::from(i16::MAX)).ceil().max(1.0);
        let scale = (f64::from(gain) * unit / factor) as f32;
        self.mantissas.extend(weights.iter().map(|w| (w * scale + ROUNDER).to_bits() as i16));
        self.factors.push(factor as u64);
        self.bias.push(u64::encode(bias, Format { fraction: OUTPUT, ..Format::WHOLE }));
    }
}

/// Whether one output's weights are usable. A constant that is out of range could wrap to the same
/// harmless-looking value for every token, so it is refused here and not left to the guard bits.
fn fits(shape: &Shape, op: Op, weights: &[f32], largest: f32, bias: f32) -> bool {
    let limit = match op {
        Op::Up | Op::Head => Format::limit(Op::Activation),
        _ => Format::limit(Op::FinalNorm),
    };
    let lifted = match op {
        Op::Qkv => reach(weights, shape.width, bias),
        Op::HeadGain => reach(weights, shape.head_width, bias),
        _ => 0.0,
    };
    largest < Format::limit(Op::FinalNorm) && bias.abs() < limit && lifted < LIFT_BOUND
}

/// The power of two that keeps a layer's values within [`VALUE_BOUND`] for every input. The output
/// projection is divided by it. It is 1 for all but extreme models, and stays with the provider.
fn value_shrink(checkpoint: &dyn Checkpoint, layer: usize) -> Result<f32, ModelError> {
    let shape = checkpoint.shape();
    let mut most = VALUE_BOUND;
    for tile in Folded::new(checkpoint, Op::Qkv.at(layer))?.tiles(first_value(shape)) {
        let tile = tile?;
        for (weights, &bias) in tile.weights.chunks_exact(shape.width).zip(&tile.bias) {
            most = most.max(reach(weights, shape.width, bias));
        }
    }
    Ok((VALUE_BOUND / most).log2().floor().exp2() as f32)
}

fn first_value(shape: &Shape) -> usize {
    shape.query_width() + shape.key_width()
}

/// The largest output for a normalised input of this width, whose length is at most its root.
fn reach(weights: &[f32], width: usize, bias: f32) -> f64 {
    let squares: f64 = weights.iter().map(|&w| f64::from(w).powi(2)).sum();
    (squares * width as f64).sqrt() + f64::from(bias.abs())
}

/// The largest magnitude, or NaN if there is one: magnitudes are ordered as their bits are.
fn largest(weights: &[f32]) -> f32 {
    f32::from_bits(weights.iter().fold(0, |most, w| most.max(w.abs().to_bits())))
}
