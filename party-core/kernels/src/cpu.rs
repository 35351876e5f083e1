//! The processor as a device.

use crate::{Device, DeviceError, Matrix, Source};

pub(crate) struct Cpu;

/// Makes the calling thread yield the processor to online work, for the rest of its life.
pub fn lower_thread_priority() {
    #[cfg(target_os = "linux")]
    #[allow(unsafe_code)]
    // SAFETY: the call takes no pointers. On Linux it affects the calling thread alone.
    unsafe {
        libc::setpriority(libc::PRIO_PROCESS, 0, 10);
    }
}

impl Device for Cpu {
    fn name(&self) -> String {
        "portable".into()
    }

    fn mantissa_product(&self, w: Matrix<'_, i16>, x: &[u64]) -> Result<Vec<u64>, DeviceError> {
        Ok(product(w, x, |sum, w, x| sum.wrapping_add((w as u64).wrapping_mul(x))))
    }

    fn ring_product(&self, w: Matrix<'_, u64>, x: &[u64]) -> Result<Vec<u64>, DeviceError> {
        Ok(product(w, x, |sum, w, x| sum.wrapping_add(w.wrapping_mul(x))))
    }

    fn float_product(&self, w: Matrix<'_, f32>, x: &[f32]) -> Result<Vec<f32>, DeviceError> {
        Ok(product(w, x, |sum, w, x| sum + w * x))
    }
}

fn product<W: Copy + Default, X: Copy + Default>(
    w: Matrix<'_, W>,
    x: &[X],
    add: impl Fn(X, W, X) -> X,
) -> Vec<X> {
    let mut out = vec![X::default(); x.len() / w.columns * w.rows];
    let mut tile = vec![W::default(); w.columns];
    for r in 0..w.rows {
        let row = match w.source {
            Source::Stored(values, _) => &values[r * w.columns..][..w.columns],
            Source::Generated(fill) => {
                fill(r, &mut tile);
                &tile
            }
        };
        for (v, x) in x.chunks_exact(w.columns).enumerate() {
            out[v * w.rows + r] = row.iter().zip(x).fold(X::default(), |s, (&w, &x)| add(s, w, x));
        }
    }
    out
}
