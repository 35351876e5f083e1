//! The small single-threaded products of attention.

/// A number that attention computes on: a ring element, which wraps, or a float.
pub trait Lane: Copy {
    /// `out[j] += row j · x`, for `out.len()` rows of `x.len()` values.
    fn add_dots(rows: &[Self], x: &[Self], out: &mut [Self]);

    /// `out += Σ weights[j] · row j`, for `weights.len()` rows of `out.len()` values.
    fn add_mix(rows: &[Self], weights: &[Self], out: &mut [Self]);
}

macro_rules! lane {
    ($t:ty, $fma:expr) => {
        impl Lane for $t {
            fn add_dots(rows: &[Self], x: &[Self], out: &mut [Self]) {
                for (row, out) in rows.chunks_exact(x.len()).zip(out) {
                    *out = row.iter().zip(x).fold(*out, |sum, (&a, &b)| $fma(sum, a, b));
                }
            }

            fn add_mix(rows: &[Self], weights: &[Self], out: &mut [Self]) {
                for (row, &weight) in rows.chunks_exact(out.len()).zip(weights) {
                    out.iter_mut().zip(row).for_each(|(out, &a)| *out = $fma(*out, a, weight));
                }
            }
        }
    };
}
lane!(u64, |sum: u64, a: u64, b: u64| sum.wrapping_add(a.wrapping_mul(b)));
lane!(f32, |sum: f32, a: f32, b: f32| sum + a * b);
