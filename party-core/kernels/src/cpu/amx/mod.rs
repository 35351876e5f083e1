//! Batched integer products on Intel's matrix unit, which multiplies bytes.
//!
//! Both operands are split into planes of bytes, `w = Σ wᵢ·2^8i` and `x = Σ xⱼ·2^8j`. Modulo 2^64,
//!
//! ```text
//! w·x = Σ dₛ·2^8s over s < 8, where the diagonal dₛ = Σ wᵢ·xⱼ over i + j = s.
//! ```
//!
//! That is 36 byte products for a ring element and 15 for a mantissa. The unit sums in 32 bits.
//! Diagonals 4 to 7 may wrap, since what they lose is a multiple of 2^64. The others add at most
//! 4·255² a column, so they are exact for up to 16,512 columns, far more than a span.
#![allow(unsafe_code)]

mod planes;
mod unit;

use std::cell::RefCell;

use self::{
    planes::{STEP, Weight},
    unit::{Diagonals, Plane, SIDE, Unit},
};
use super::{
    Cpu,
    tiles::{BATCH_ROWS, Tile, Tiling},
};
use crate::{
    Device, DeviceError, Matrix,
    pool::Pool,
    simd::{Aligned, Avx512, Element, prefetch},
};

/// The unit always multiplies by 16 vectors. For fewer than this, AVX-512 is faster.
const MIN_VECTORS: usize = 4;
/// The rows that are multiplied at once: two planes' worth.
const STRIP: usize = 2 * SIDE;
/// The steps of columns that are summed in 32 bits.
const SPAN: usize = 16;
const _: () = assert!(4 * 255 * 255 * SPAN * STEP < 1 << 32 && BATCH_ROWS.is_multiple_of(STRIP));

/// The device. Holding one proves that this process may use AMX and AVX-512 with VBMI.
pub(super) struct Amx(Cpu<Avx512<true>>);

impl Amx {
    pub fn detect(pool: &'static Pool) -> Option<Self> {
        let simd = Avx512::detect()?;
        (is_x86_feature_detected!("avx512vbmi") && Unit::permitted())
            .then_some(Self(Cpu { simd, pool }))
    }

    fn product<W: Weight>(&self, w: Matrix<'_, W>, x: &[u64]) -> Result<Vec<u64>, DeviceError> {
        let tiling = Tiling::new(self.0.pool, w, x)?;
        // SAFETY: `detect` found the features.
        let batch = unsafe { Batch::new::<W>(x, w.columns) };
        // SAFETY: `detect` found the features, and was given permission to use the unit.
        Ok(tiling.product(&|tile, sums| unsafe { batch.multiply(&Unit::start(), tile, sums) }))
    }
}

impl Device for Amx {
    fn name(&self) -> String {
        "amx".into()
    }

    fn mantissa_product(&self, w: Matrix<'_, i16>, x: &[u64]) -> Result<Vec<u64>, DeviceError> {
        match x.len() / MIN_VECTORS < w.columns {
            true => self.0.mantissa_product(w, x),
            false => self.product(w, x),
        }
    }

    fn ring_product(&self, w: Matrix<'_, u64>, x: &[u64]) -> Result<Vec<u64>, DeviceError> {
        match x.len() / MIN_VECTORS < w.columns {
            true => self.0.ring_product(w, x),
            false => self.product(w, x),
        }
    }

    fn float_product(&self, w: Matrix<'_, f32>, x: &[f32]) -> Result<Vec<f32>, DeviceError> {
        self.0.float_product(w, x)
    }
}

thread_local! {
    /// The planes of one span of one strip.
    static WEIGHTS: RefCell<Vec<[Plane; 2]>> = const { RefCell::new(Vec::new()) };
}

/// The vectors, ready for the unit.
struct Batch {
    /// For each group of 16 vectors and each step, the eight planes.
    planes: Vec<[Plane; 8]>,
    /// For each vector, its product with a row of [`Weight::OFFSET`].
    excess: Vec<u64>,
}

impl Batch {
    #[target_feature(enable = "avx512f,avx512bw,avx512vbmi")]
    fn new<W: Weight>(x: &[u64], columns: usize) -> Self {
        let excess = |x: &[u64]| x.iter().fold(0, |sum, &x| x.times(W::OFFSET).plus(sum));
        Self {
            planes: planes::of_vectors(x, columns),
            excess: x.chunks_exact(columns).map(excess).collect(),
        }
    }

    #[target_feature(enable = "avx512f,avx512bw,avx512vbmi")]
    fn multiply<W: Weight>(&self, unit: &Unit, tile: Tile<'_, W>, sums: &mut [u64]) {
        let (columns, vectors) = (tile.columns, self.excess.len());
        let steps = columns.div_ceil(STEP);
        let span = steps.div_ceil(steps.div_ceil(SPAN));
        let mut weights = WEIGHTS.take();
        weights.resize(SPAN * 8, [Plane::ZERO; 2]);
        let mut diagonals = Aligned([[[0; SIDE]; STRIP]; 8]);

        let strips = tile.values.chunks(STRIP * columns);
        for (strip, sums) in strips.zip(sums.chunks_mut(STRIP * vectors)) {
            for first in (0..steps).step_by(span) {
                let span = first..steps.min(first + span);
                let weights = &mut weights[..span.len() * size_of::<W>()];
                planes::of_weights(strip, columns, span.clone(), weights);
                let mut upcoming = Upcoming::after(strip, columns, span.end, span.len());
                for (group, x) in self.planes.chunks_exact(steps).enumerate() {
                    let x = &x[span.clone()];
                    unit.multiply::<W>(weights, x, &mut diagonals, || upcoming.fetch());
                    add_diagonals(&diagonals, sums, vectors, group * SIDE);
                }
            }
        }
        WEIGHTS.set(weights);

        for sums in sums.chunks_exact_mut(vectors) {
            for (sum, excess) in sums.iter_mut().zip(&self.excess) {
                *sum = sum.wrapping_sub(*excess);
            }
        }
    }
}

/// Adds `Σ dₛ·2^8s` to a strip's sums for the group of vectors that starts at `first`.
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi")]
fn add_diagonals(diagonals: &Diagonals, sums: &mut [u64], vectors: usize, first: usize) {
    for (row, sums) in sums.chunks_exact_mut(vectors).take(STRIP).enumerate() {
        let (mut low, mut high) = ([0u64; SIDE], [0u32; SIDE]);
        for s in 0..4 {
            for v in 0..SIDE {
                low[v] += u64::from(diagonals.0[s][row][v]) << (8 * s);
                high[v] = high[v].wrapping_add(diagonals.0[s + 4][row][v] << (8 * s));
            }
        }
        let add = |sums: &mut [u64]| {
            for (sum, v) in sums.iter_mut().zip(0..SIDE) {
                *sum = sum.plus(low[v]).plus(u64::from(high[v]) << 32);
            }
        };
        // The first arm is the same work at a length that the compiler knows.
        match sums[first..].first_chunk_mut::<SIDE>() {
            Some(whole) => add(whole),
            None => add(&mut sums[first..]),
        }
    }
}

/// The weights to be split next, which are fetched from memory while the unit is busy.
struct Upcoming {
    row: *const u8,
    rows_left: usize,
    stride: usize,
    offset: usize,
    width: usize,
}

impl Upcoming {
    /// The `steps` steps of `strip` from step `next`, or else the start of the strip below.
    fn after<W>(strip: &[W], columns: usize, next: usize, steps: usize) -> Self {
        let start = if next * STEP < columns { next * STEP } else { strip.len() };
        Self {
            row: strip.as_ptr().wrapping_add(start).cast(),
            rows_left: STRIP,
            stride: columns * size_of::<W>(),
            offset: 0,
            width: steps * STEP * size_of::<W>(),
        }
    }

    /// Asks for a few more cache lines.
    #[inline(always)]
    fn fetch(&mut self) {
        for _ in 0..4 {
            if self.rows_left == 0 {
                return;
            }
            prefetch(self.row, self.offset);
            prefetch(self.row, self.offset + 64);
            self.offset += 128;
            if self.offset >= self.width {
                self.row = self.row.wrapping_add(self.stride);
                self.rows_left -= 1;
                self.offset = 0;
            }
        }
    }
}
