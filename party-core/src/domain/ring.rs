//! Shares in Z_2^64 under uniform masks.

use permllm_kernels::{Device, DeviceError, Matrix};
use permllm_model::{Node, Op, Rows};

use super::format::OUTPUT;
use super::quantise::Quantised;
use super::{Domain, Element, Format};
use crate::Result;
use crate::protocol::{Dealing, Role, Side, truncate};
use crate::random::{Label, Stream};

/// Fraction bits of a public factor, such as a cosine.
const FACTOR: u32 = 30;
/// The mixture's ring is narrower than a word. It is moved up by this to fill one, and wrap with it.
const MIXTURE_SLACK: u32 = 64 - Format::output(Op::Mixture).high;

/// Fixed-point numbers in Z_2^64.
pub(crate) struct Ring;

impl Domain for Ring {
    type Number = u64;
    type Wide = u128;
    type Weights = Quantised;
    const LIFT_CORRECTIONS: usize = 1;

    fn noise(&self, _: Label, mut stream: Stream<'_>, out: &mut [u64]) {
        stream.fill(out);
    }

    fn lift(side: &mut Side<Self>, node: Node, x: &Rows<u64>) -> Result<Vec<u128>> {
        let slack = if node.op == Op::Context { MIXTURE_SLACK } else { 0 };
        let x = Rows::new(x.values().iter().map(|x| x << slack).collect(), x.widths());
        truncate::lift(side, node, &x)
    }

    fn deal_lift(dealing: &mut Dealing<Self>, node: Node, widths: &[usize]) -> Result<()> {
        truncate::deal(dealing, node, widths)
    }

    #[inline]
    fn lower(role: Role, op: Op, terms: [(f64, u128); 2]) -> u64 {
        let fraction = match op {
            Op::Context => Format::output(Op::Mixture).fraction + MIXTURE_SLACK,
            _ => OUTPUT,
        };
        let fixed = |factor: f64| (factor * f64::from(1 << FACTOR)) as i64 as u128;
        let [a, b] = terms.map(|(factor, x)| fixed(factor).wrapping_mul(x));
        truncate::shift(role, a.wrapping_add(b), fraction + FACTOR - Format::output(op).fraction)
    }
}

impl Element for u64 {
    #[inline]
    fn encode(x: f32, format: Format) -> Self {
        let scaled = f64::from(x) * (1u64 << format.fraction) as f64;
        (scaled + 0.5f64.copysign(scaled)) as i64 as u64
    }

    #[inline]
    fn decode(self, format: Format) -> f32 {
        // The dropped bits were uniform, so half a unit makes their loss unbiased.
        let centred = self.wrapping_add((1 << format.low) >> 1);
        let unused = 64 - format.high;
        ((centred << unused) as i64 >> unused) as f32 * ((1u64 << format.fraction) as f32).recip()
    }

    fn packed_len(count: usize, format: Format) -> usize {
        (count * format.width() as usize).div_ceil(8)
    }

    fn pack(values: &[Self], format: Format, out: &mut Vec<u8>) {
        let width = format.width();
        if width == 64 {
            return out.extend_from_slice(bytemuck::cast_slice(values));
        }
        let end = out.len() + Self::packed_len(values.len(), format);
        out.reserve(end + 8 - out.len());
        let (mut word, mut filled) = (0, 0);
        for value in values {
            let bits = value >> format.low & ((1 << width) - 1);
            word |= bits << filled;
            filled += width;
            if filled >= 64 {
                out.extend_from_slice(&word.to_le_bytes());
                filled -= 64;
                word = bits >> (width - filled);
            }
        }
        out.extend_from_slice(&word.to_le_bytes());
        out.truncate(end);
    }

    fn unpack(bytes: &[u8], count: usize, format: Format, out: &mut Vec<Self>) {
        let width = format.width() as usize;
        if width == 64 {
            return out.extend(bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes));
        }
        // Every narrower format has at most 57 bits, so a value lies within one unaligned word.
        debug_assert!(width <= 57);
        out.extend((0..count).map(|index| {
            let rest = &bytes[index * width / 8..];
            let word = rest.first_chunk().copied().unwrap_or_else(|| {
                std::array::from_fn(|byte| rest.get(byte).copied().unwrap_or(0))
            });
            (u64::from_le_bytes(word) >> (index * width % 8) & ((1 << width) - 1)) << format.low
        }));
    }

    fn product(
        device: &dyn Device,
        matrix: Matrix<'_, Self>,
        x: &[Self],
    ) -> Result<Vec<Self>, DeviceError> {
        device.ring_product(matrix, x)
    }
}
