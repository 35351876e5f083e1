//! Splitting operands into planes of bytes, in the layouts that the matrix unit reads.

use std::{arch::x86_64::*, mem::transmute, ops::Range};

use bytemuck::Pod;

use super::unit::{Plane, SIDE};

/// The number of columns in a plane.
pub(super) const STEP: usize = 64;

/// An integer that is multiplied by its bytes.
pub(super) trait Weight: Pod + Sync {
    /// What is added to make it unsigned, by flipping its top bit if it has a sign.
    const OFFSET: u64;
}

impl Weight for i16 {
    const OFFSET: u64 = 1 << 15;
}

impl Weight for u64 {
    const OFFSET: u64 = 0;
}

/// Splits some steps of up to 32 rows. For each step and each byte of a weight, `out` gets a plane
/// of the upper 16 rows and one of the lower. Lines past the last row keep what they held.
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi")]
pub(super) fn of_weights<W: Weight>(
    strip: &[W],
    columns: usize,
    steps: Range<usize>,
    out: &mut [[Plane; 2]],
) {
    for (r, row) in strip.chunks_exact(columns).enumerate() {
        let steps = row[steps.start * STEP..].chunks(STEP);
        for (values, out) in steps.zip(out.chunks_exact_mut(size_of::<W>())) {
            for (out, line) in out.iter_mut().zip(split(values)) {
                out[r / SIDE].0[r % SIDE] = line;
            }
        }
    }
}

/// Splits the vectors, padded with zeros to whole groups and steps. Line `q` of a plane holds
/// columns `4q..4q + 4` of each of 16 vectors in turn.
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi")]
pub(super) fn of_vectors(x: &[u64], columns: usize) -> Vec<[Plane; 8]> {
    let groups = x.chunks(SIDE * columns);
    let mut out = Vec::with_capacity(groups.len() * columns.div_ceil(STEP));
    for group in groups {
        for start in (0..columns).step_by(STEP) {
            let mut planes = [Plane::ZERO; 8];
            for (v, vector) in group.chunks_exact(columns).enumerate() {
                let lines = split(&vector[start..columns.min(start + STEP)]);
                for (plane, line) in planes.iter_mut().zip(lines) {
                    plane.0[v] = line;
                }
            }
            for plane in &mut planes {
                transpose(plane);
            }
            out.push(planes);
        }
    }
    out
}

/// Line `i` gets byte `i` of each of up to 64 values, made unsigned.
#[inline]
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi")]
fn split<W: Weight>(values: &[W]) -> [__m512i; 8] {
    let width = size_of::<W>();
    let mut padded;
    let values = match values.first_chunk::<STEP>() {
        Some(whole) => whole,
        None => {
            padded = [W::zeroed(); STEP];
            padded[..values.len()].copy_from_slice(values);
            &padded
        }
    };
    let mut lines = [_mm512_setzero_si512(); 8];
    for (line, bytes) in lines.iter_mut().zip(bytemuck::cast_slice(values)) {
        *line = register(*bytes);
    }
    // The values at one position of the `width` registers form a square of bytes. Transpose all
    // the squares, by exchanging their off-diagonal blocks at each scale.
    exchange::<1>(&mut lines[..width]);
    exchange::<2>(&mut lines[..width]);
    exchange::<4>(&mut lines[..width]);
    let in_order = register(const { column_order(size_of::<W>()) });
    for line in &mut lines[..width] {
        *line = _mm512_permutexvar_epi8(in_order, *line);
    }
    if W::OFFSET != 0 {
        lines[width - 1] = _mm512_xor_si512(lines[width - 1], _mm512_set1_epi8(i8::MIN));
    }
    lines
}

/// Exchanges the off-diagonal blocks of `SIZE` bytes by `SIZE` lines.
#[inline]
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi")]
fn exchange<const SIZE: usize>(lines: &mut [__m512i]) {
    let partner = register(std::array::from_fn(|byte| ((byte % 16) ^ SIZE) as u8));
    let left = u64::MAX / ((1 << SIZE) + 1);
    for upper in 0..lines.len() {
        if upper & SIZE == 0 && upper + SIZE < lines.len() {
            let (a, b) = (lines[upper], lines[upper + SIZE]);
            lines[upper] = _mm512_mask_shuffle_epi8(a, !left, b, partner);
            lines[upper + SIZE] = _mm512_mask_shuffle_epi8(b, left, a, partner);
        }
    }
}

/// Where each column's byte lies after the squares are transposed.
const fn column_order(width: usize) -> [u8; STEP] {
    let mut order = [0; STEP];
    let mut column = 0;
    while column < STEP {
        order[column] = (column * width % STEP + column * width / STEP) as u8;
        column += 1;
    }
    order
}

/// Transposes a plane as 16 × 16 groups of four bytes, by four perfect shuffles.
#[inline]
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi")]
fn transpose(plane: &mut Plane) {
    let low = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
    let high = _mm512_add_epi32(low, _mm512_set1_epi32(8));
    for _ in 0..SIDE.ilog2() {
        let lines = plane.0;
        for i in 0..SIDE / 2 {
            plane.0[2 * i] = _mm512_permutex2var_epi32(lines[i], low, lines[i + SIDE / 2]);
            plane.0[2 * i + 1] = _mm512_permutex2var_epi32(lines[i], high, lines[i + SIDE / 2]);
        }
    }
}

pub(super) const fn register(bytes: [u8; 64]) -> __m512i {
    // SAFETY: any 64 bytes are a valid register.
    unsafe { transmute(bytes) }
}
