//! Vector operations in plain Rust, for any processor.

use std::array::from_fn;

use bytemuck::cast;

use super::Simd;

/// 128-bit registers, which the compiler maps to what the target has.
#[derive(Clone, Copy)]
pub(crate) struct Portable;

type Words = [u64; 2];

impl Simd for Portable {
    const NAME: &str = "portable";
    const ROOMY: bool = false;

    type Bytes = [u8; 16];
    type Register = Words;
    type Products = Words;

    fn enter<T>(self, kernel: impl FnOnce() -> T) -> T {
        kernel()
    }

    #[inline(always)]
    fn load(self, bytes: &[u8; 16]) -> Words {
        cast(*bytes)
    }

    #[inline(always)]
    fn store(self, a: Words) -> [u8; 16] {
        cast(a)
    }

    #[inline(always)]
    fn splat(self, word: u64) -> Words {
        [word; 2]
    }

    #[inline(always)]
    fn add(self, a: Words, b: Words) -> Words {
        from_fn(|i| a[i].wrapping_add(b[i]))
    }

    #[inline(always)]
    fn mul_add(self, sums: Words, a: Words, b: Words) -> Words {
        self.add(sums, from_fn(|i| a[i].wrapping_mul(b[i])))
    }

    #[inline(always)]
    fn begin(self, a: Words) -> Words {
        a
    }

    #[inline(always)]
    fn settle(self, sums: Words) -> Words {
        sums
    }

    #[inline(always)]
    fn total(self, a: Words) -> u64 {
        a[0].wrapping_add(a[1])
    }

    #[inline(always)]
    fn mul_add_floats(self, sums: Words, a: Words, b: Words) -> Words {
        let [sums, a, b]: [[f32; 4]; 3] = cast([sums, a, b]);
        cast::<[f32; 4], _>(from_fn(|i| sums[i] + a[i] * b[i]))
    }

    #[inline(always)]
    fn total_floats(self, a: Words) -> f32 {
        cast::<_, [f32; 4]>(a).iter().sum()
    }
}
