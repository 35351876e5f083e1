//! Exact integer products from float64 matrix products.
//!
//! A ring element is three signed limbs, `Σ limbᵢ·2^22i`, each at most 2^21 in size. A mantissa is
//! one limb. Over 2^11 columns no sum of limb products passes 2^53, so float64 holds every partial
//! sum exactly, in whatever order it is formed. Pairs of limbs with `i + j ≥ 3` vanish modulo 2^64.

use tch::{Kind, TchError, Tensor};

const LIMBS: i64 = 3;
const BITS: i64 = 22;
/// The number of columns that are summed in float64.
const SPAN: i64 = 1 << (f64::MANTISSA_DIGITS as i64 - 2 * (BITS - 1));

/// A batch of vectors as limbs.
pub(super) struct Limbs {
    /// Every vector's lowest limbs, then their middle limbs, then their highest.
    stacked: Tensor,
    vectors: i64,
}

impl Limbs {
    pub fn new(x: &Tensor) -> Result<Self, TchError> {
        Ok(Self { stacked: Tensor::f_cat(&split(x)?, 0)?, vectors: x.size2()?.0 })
    }

    /// The product with some rows of integer weights, by vector, then row.
    pub fn multiply(&self, w: &Tensor) -> Result<Tensor, TchError> {
        let (rows, columns) = w.size2()?;
        let mut sums = Tensor::f_zeros([LIMBS, self.vectors, rows], (Kind::Int64, w.device()))?;
        for (i, w) in (0..).zip(split(w)?) {
            let x = self.stacked.f_narrow(0, 0, (LIMBS - i) * self.vectors)?;
            let mut sums = sums.f_narrow(0, i, LIMBS - i)?.f_view([-1, rows])?;
            for start in (0..columns).step_by(SPAN as usize) {
                let span = |limbs: &Tensor| limbs.f_narrow(1, start, SPAN.min(columns - start));
                let product = span(&x)?.f_linear(&span(&w)?, None::<Tensor>)?;
                sums = sums.f_add_(&product.f_to_kind(Kind::Int64)?)?;
            }
        }
        let places = Tensor::f_from_slice(&[0, BITS, 2 * BITS])?.f_view([LIMBS, 1, 1])?;
        sums = sums.f_bitwise_left_shift(&places.f_to(w.device())?)?;
        sums.f_sum_dim_intlist(0, false, Kind::Int64)
    }
}

/// The limbs of each value, the lowest first, as float64.
fn split(values: &Tensor) -> Result<Vec<Tensor>, TchError> {
    let mut limbs = Vec::new();
    let mut rest = values.shallow_clone();
    if values.f_kind()? == Kind::Int64 {
        for _ in 1..LIMBS {
            let mut limb = rest.f_bitwise_left_shift_tensor_scalar(64 - BITS)?;
            limb = limb.f_bitwise_right_shift_tensor_scalar_(64 - BITS)?;
            rest = rest.f_sub(&limb)?.f_bitwise_right_shift_tensor_scalar_(BITS)?;
            limbs.push(limb.f_to_kind(Kind::Double)?);
        }
    }
    limbs.push(rest.f_to_kind(Kind::Double)?);
    Ok(limbs)
}
