//! The matrix unit's instructions. Stable Rust has no intrinsics for them.

use std::{
    arch::{
        asm,
        x86_64::{__cpuid_count, __m512i},
    },
    marker::PhantomData,
    sync::LazyLock,
};

use super::{STRIP, planes::register};

/// The number of rows, and of vectors, in one of the unit's products.
pub(super) const SIDE: usize = 16;

/// What one of the unit's eight registers holds.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Plane(pub [__m512i; SIDE]);

impl Plane {
    pub const ZERO: Self = Self([register([0; 64]); SIDE]);
}

/// 32-bit sums, by diagonal, row and vector.
#[repr(align(64))]
pub(super) struct Diagonals(pub [[[u32; SIDE]; STRIP]; 8]);

/// This thread's matrix unit, configured. The compiler never touches its registers, so they keep
/// their values from one `asm!` to the next.
pub(super) struct Unit(PhantomData<*const ()>);

// The registers' roles: sums for an even and an odd diagonal of the upper and lower rows, a plane
// of weights for each of those, and an even and an odd plane of the vectors.
const EVEN_UPPER: u8 = 0;
const EVEN_LOWER: u8 = 1;
const ODD_UPPER: u8 = 2;
const ODD_LOWER: u8 = 3;
const W_UPPER: u8 = 4;
const W_LOWER: u8 = 5;
const X_EVEN: u8 = 6;
const X_ODD: u8 = 7;

impl Unit {
    /// Whether the processor has the unit and Linux lets this process use it. Call this only on a
    /// processor that has AVX-512, and so has leaf 7 of `cpuid`.
    pub fn permitted() -> bool {
        const AMX_TILE_AND_INT8: u32 = 0b11 << 24;
        const ARCH_REQ_XCOMP_PERM: libc::c_long = 0x1023;
        const XFEATURE_XTILEDATA: libc::c_long = 18;
        // SAFETY: every x86-64 processor has `cpuid`, and the system call takes no pointers.
        static PERMITTED: LazyLock<bool> = LazyLock::new(|| unsafe {
            __cpuid_count(7, 0).edx & AMX_TILE_AND_INT8 == AMX_TILE_AND_INT8
                && libc::syscall(libc::SYS_arch_prctl, ARCH_REQ_XCOMP_PERM, XFEATURE_XTILEDATA) == 0
        });
        *PERMITTED
    }

    /// Gives every register 16 lines of 64 bytes.
    ///
    /// # Safety
    ///
    /// [`Self::permitted`] must have returned true, and this thread must hold no other `Unit`.
    pub unsafe fn start() -> Self {
        let mut config = [0u8; 64];
        config[0] = 1;
        for register in 0..8 {
            config[16 + 2 * register] = 64;
            config[48 + register] = SIDE as u8;
        }
        // SAFETY: the unit may be used, and this reads the 64 bytes of a valid configuration.
        unsafe { asm!("ldtilecfg [{}]", in(reg) &config, options(nostack, readonly)) };
        Self(PhantomData)
    }

    /// How often [`Self::multiply`] calls `meanwhile` for each step.
    pub fn pauses<W>() -> usize {
        (1..=4).map(|pairs| pairs.min(size_of::<W>() / 2)).sum()
    }

    /// Computes the diagonals of 32 rows times 16 vectors, calling `meanwhile` as the unit works.
    ///
    /// Two diagonals are summed at a time, so that each plane that is loaded serves two products.
    #[inline(always)]
    pub fn multiply<W>(
        &self,
        weights: &[[Plane; 2]],
        vectors: &[[Plane; 8]],
        out: &mut Diagonals,
        mut meanwhile: impl FnMut(),
    ) {
        for (pair, [even, odd]) in out.0.as_chunks_mut().0.iter_mut().enumerate() {
            let s = 2 * pair;
            self.zero::<EVEN_UPPER>();
            self.zero::<EVEN_LOWER>();
            self.zero::<ODD_UPPER>();
            self.zero::<ODD_LOWER>();
            for (w, x) in weights.chunks_exact(size_of::<W>()).zip(vectors) {
                self.load::<X_ODD>(&x[s + 1]);
                for (i, [w0, w1]) in (0..s + 1).step_by(2).zip(w.as_chunks().0) {
                    // Plane i meets x[s + 1 − i] and x[s − i].
                    self.load::<W_UPPER>(&w0[0]);
                    self.add_product::<ODD_UPPER, W_UPPER, X_ODD>();
                    self.load::<W_LOWER>(&w0[1]);
                    self.add_product::<ODD_LOWER, W_LOWER, X_ODD>();
                    self.load::<X_EVEN>(&x[s - i]);
                    self.add_product::<EVEN_UPPER, W_UPPER, X_EVEN>();
                    self.add_product::<EVEN_LOWER, W_LOWER, X_EVEN>();
                    meanwhile();
                    // Plane i + 1 meets x[s − i] and, if there is one, x[s − i − 1].
                    self.load::<W_UPPER>(&w1[0]);
                    self.add_product::<ODD_UPPER, W_UPPER, X_EVEN>();
                    self.load::<W_LOWER>(&w1[1]);
                    self.add_product::<ODD_LOWER, W_LOWER, X_EVEN>();
                    if i < s {
                        self.load::<X_ODD>(&x[s - i - 1]);
                        self.add_product::<EVEN_UPPER, W_UPPER, X_ODD>();
                        self.add_product::<EVEN_LOWER, W_LOWER, X_ODD>();
                    }
                }
            }
            self.store::<EVEN_UPPER, EVEN_LOWER>(even);
            self.store::<ODD_UPPER, ODD_LOWER>(odd);
        }
    }

    #[inline(always)]
    fn zero<const T: u8>(&self) {
        // SAFETY: the unit is configured.
        unsafe { asm!("tilezero tmm{}", const T, options(nostack, nomem)) };
    }

    #[inline(always)]
    fn load<const T: u8>(&self, plane: &Plane) {
        // SAFETY: the unit is configured, and reads exactly the plane.
        unsafe {
            asm!(
                "tileloadd tmm{}, [{} + {}]",
                const T, in(reg) plane, in(reg) 64usize,
                options(nostack, readonly),
            );
        }
    }

    #[inline(always)]
    fn add_product<const SUMS: u8, const W: u8, const X: u8>(&self) {
        // SAFETY: the unit is configured, with shapes that agree.
        unsafe {
            asm!(
                "tdpbuud tmm{}, tmm{}, tmm{}",
                const SUMS, const W, const X,
                options(nostack, nomem),
            );
        }
    }

    #[inline(always)]
    fn store<const UPPER: u8, const LOWER: u8>(&self, sums: &mut [[u32; SIDE]; STRIP]) {
        // SAFETY: the unit is configured, and writes exactly the two halves of `sums`.
        unsafe {
            asm!(
                "tilestored [{sums} + {stride}], tmm{upper}",
                "tilestored [{sums} + {stride} + 1024], tmm{lower}",
                sums = in(reg) sums, stride = in(reg) 64usize,
                upper = const UPPER, lower = const LOWER,
                options(nostack),
            );
        }
    }
}

impl Drop for Unit {
    /// Clears the registers, so that a context switch need not save them.
    fn drop(&mut self) {
        // SAFETY: the unit may be used.
        unsafe { asm!("tilerelease", options(nostack, nomem)) };
    }
}
