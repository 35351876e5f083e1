//! The processor as a device.
//!
//! [`tiles`] shares a matrix's rows among threads. Within a tile, [`sweep`] visits small blocks of
//! rows and vectors, whose sums a kernel keeps in registers.

#[cfg(all(target_arch = "x86_64", target_os = "linux"))]
mod amx;
pub(crate) mod dots;
mod mantissa;
mod sweep;
mod tiles;
mod winograd;

use std::sync::Arc;

use self::{dots::Dots, mantissa::Limbs, sweep::sweep, tiles::Tiling, winograd::Winograd};
#[cfg(target_arch = "x86_64")]
use crate::simd::{Avx2, Avx512};
use crate::{
    Device, DeviceError, Matrix,
    pool::Pool,
    simd::{Portable, Simd},
};

/// A device for each kernel set that this processor runs, the fastest first.
pub(crate) fn kernel_sets(pool: &'static Pool) -> Vec<Arc<dyn Device>> {
    fn device(simd: impl Simd, pool: &'static Pool) -> Arc<dyn Device> {
        Arc::new(Cpu { simd, pool })
    }
    let sets = [
        #[cfg(all(target_arch = "x86_64", target_os = "linux"))]
        amx::Amx::detect(pool).map(|amx| Arc::new(amx) as _),
        #[cfg(target_arch = "x86_64")]
        Avx512::<true>::detect().map(|simd| device(simd, pool)),
        #[cfg(target_arch = "x86_64")]
        Avx512::<false>::detect().map(|simd| device(simd, pool)),
        #[cfg(target_arch = "x86_64")]
        Avx2::detect().map(|simd| device(simd, pool)),
        Some(device(Portable, pool)),
    ];
    sets.into_iter().flatten().collect()
}

struct Cpu<S> {
    simd: S,
    pool: &'static Pool,
}

impl<S: Simd> Device for Cpu<S> {
    fn name(&self) -> String {
        S::NAME.into()
    }

    fn mantissa_product(&self, w: Matrix<'_, i16>, x: &[u64]) -> Result<Vec<u64>, DeviceError> {
        let tiling = Tiling::new(self.pool, w, x)?;
        let limbs = Limbs::new(self.simd, x, w.columns);
        Ok(tiling.product(&|tile, sums| match S::ROOMY {
            true => sweep::<_, _, 4, 1>(self.simd, &limbs, tile, sums),
            false => sweep::<_, _, 2, 1>(self.simd, &limbs, tile, sums),
        }))
    }

    fn ring_product(&self, w: Matrix<'_, u64>, x: &[u64]) -> Result<Vec<u64>, DeviceError> {
        let tiling = Tiling::new(self.pool, w, x)?;
        if x.len() < winograd::MIN_VECTORS * w.columns {
            return Ok(
                tiling.product(&|tile, sums| sweep::<_, _, 4, 1>(self.simd, &Dots(x), tile, sums))
            );
        }
        let winograd = Winograd::new(self.simd, x, w.columns);
        Ok(tiling.product(&|tile, sums| {
            match S::ROOMY {
                true => sweep::<_, _, 4, 4>(self.simd, &winograd, tile, sums),
                false => sweep::<_, _, 2, 2>(self.simd, &winograd, tile, sums),
            }
            winograd.correct(self.simd, tile, sums);
        }))
    }

    fn float_product(&self, w: Matrix<'_, f32>, x: &[f32]) -> Result<Vec<f32>, DeviceError> {
        Ok(Tiling::new(self.pool, w, x)?.product(&|tile, sums| match S::ROOMY {
            true => sweep::<_, _, 4, 4>(self.simd, &Dots(x), tile, sums),
            false => sweep::<_, _, 4, 2>(self.simd, &Dots(x), tile, sums),
        }))
    }
}
