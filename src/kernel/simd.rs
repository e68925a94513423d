//! The instruction set, chosen at run time, and aligned storage for it.

use std::ops::{Deref, DerefMut};
use std::sync::OnceLock;

use pulp::{Simd, WithSimd};

#[derive(Debug, Clone, Copy)]
pub(crate) enum InstructionSet {
    #[cfg(target_arch = "x86_64")]
    Avx512(pulp::x86::V4),
    #[cfg(target_arch = "x86_64")]
    Avx2(pulp::x86::V3),
    /// What pulp chooses, which on ARM is NEON.
    #[cfg(not(target_arch = "x86_64"))]
    Native(pulp::Arch),
    /// Four lanes of plain Rust, which the compiler maps to whatever vectors every such processor has.
    Portable,
}

impl InstructionSet {
    /// Those that this processor has, best first.
    pub fn available() -> Vec<Self> {
        let mut sets = Vec::new();
        #[cfg(target_arch = "x86_64")]
        {
            sets.extend(pulp::x86::V4::try_new().map(Self::Avx512));
            sets.extend(pulp::x86::V3::try_new().map(Self::Avx2));
        }
        #[cfg(not(target_arch = "x86_64"))]
        sets.extend(
            Some(pulp::Arch::new()).filter(|arch| !matches!(arch, pulp::Arch::Scalar)).map(Self::Native),
        );
        sets.push(Self::Portable);
        sets
    }

    /// The best, or the one that the environment variable `PROXFOLD_SIMD` names.
    pub fn chosen() -> crate::Result<Self> {
        static CHOSEN: OnceLock<crate::Result<InstructionSet>> = OnceLock::new();
        let choose = || {
            let sets = Self::available();
            let Ok(name) = std::env::var("PROXFOLD_SIMD") else {
                return Ok(sets[0]);
            };
            let unknown =
                || crate::Error::unknown("instruction set", &name, sets.iter().map(|set| set.name()));
            sets.iter()
                .copied()
                .find(|set| set.name() == name)
                .ok_or_else(|| unknown().context("PROXFOLD_SIMD"))
        };
        CHOSEN.get_or_init(choose).clone()
    }

    pub fn name(self) -> &'static str {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => "avx512",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
            #[cfg(not(target_arch = "x86_64"))]
            Self::Native(_) => "native",
            Self::Portable => "portable",
        }
    }

    /// Runs `work` compiled for this set. Only what is inlined into it gets the set's instructions.
    #[inline]
    pub(super) fn run<W: WithSimd>(self, work: W) -> W::Output {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(simd) => Simd::vectorize(simd, work),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(simd) => Simd::vectorize(simd, work),
            #[cfg(not(target_arch = "x86_64"))]
            Self::Native(arch) => arch.dispatch(work),
            Self::Portable => Simd::vectorize(pulp::Scalar128b, work),
        }
    }

    /// [`run`](Self::run) for plain Rust, in a closure that must be `#[inline(always)]`. The compiler neither
    /// fuses nor reorders arithmetic, so every set gives the same bits.
    #[inline]
    pub(super) fn compile<R>(self, work: impl FnOnce() -> R) -> R {
        struct Plain<F>(F);
        impl<R, F: FnOnce() -> R> WithSimd for Plain<F> {
            type Output = R;

            #[inline(always)]
            fn with_simd<S: Simd>(self, _: S) -> R {
                (self.0)()
            }
        }
        self.run(Plain(work))
    }
}

/// [`InstructionSet::compile`] for the chosen set.
#[inline]
pub(crate) fn vectorised<R>(work: impl FnOnce() -> R) -> R {
    InstructionSet::chosen().unwrap_or(InstructionSet::Portable).compile(work)
}

/// a·b + c. The portable path must not fuse on x86, where that would be a library call.
#[inline(always)]
pub(super) fn mul_add<S: Simd>(simd: S, a: S::f32s, b: S::f32s, c: S::f32s) -> S::f32s {
    if S::F32_LANES > 4 || cfg!(target_arch = "aarch64") {
        simd.mul_add_f32s(a, b, c)
    } else {
        simd.add_f32s(simd.mul_f32s(a, b), c)
    }
}

/// Vector number `index` from `start` on.
///
/// # Safety
/// It must lie in readable memory.
#[inline(always)]
pub(super) unsafe fn read<S: Simd>(start: *const f32, index: usize) -> S::f32s {
    // SAFETY: any bits are a valid vector, and no alignment is needed.
    unsafe { start.cast::<S::f32s>().add(index).read_unaligned() }
}

/// # Safety
/// Vector number `index` from `start` on must lie in writable memory.
#[inline(always)]
pub(super) unsafe fn write<S: Simd>(start: *mut f32, index: usize, vector: S::f32s) {
    // SAFETY: a vector is nothing but floats, and no alignment is needed.
    unsafe { start.cast::<S::f32s>().add(index).write_unaligned(vector) }
}

/// The vector that starts at `values[at]`.
#[inline(always)]
pub(super) fn load<S: Simd>(values: &[f32], at: usize) -> S::f32s {
    // SAFETY: the slice is exactly one vector long.
    unsafe { read::<S>(values[at..at + S::F32_LANES].as_ptr(), 0) }
}

#[inline(always)]
pub(super) fn store<S: Simd>(values: &mut [f32], at: usize, vector: S::f32s) {
    // SAFETY: the slice is exactly one vector long.
    unsafe { write::<S>(values[at..at + S::F32_LANES].as_mut_ptr(), 0, vector) }
}

/// The dot product, over the length of the shorter slice.
#[inline(always)]
pub(super) fn dot<S: Simd>(simd: S, a: &[f32], b: &[f32]) -> f32 {
    let length = a.len().min(b.len());
    let ((a, a_rest), (b, b_rest)) = (S::as_simd_f32s(&a[..length]), S::as_simd_f32s(&b[..length]));
    let mut sum = simd.mul_f32s(simd.partial_load_f32s(a_rest), simd.partial_load_f32s(b_rest));
    for (&a, &b) in a.iter().zip(b) {
        sum = mul_add(simd, a, b, sum);
    }
    simd.reduce_sum_f32s(sum)
}

/// Whether every index is below `count`. It runs on whole vectors.
#[inline(always)]
pub(super) fn all_below(indices: &[u32], count: usize) -> bool {
    let mut largest = 0;
    for &index in indices {
        largest = largest.max(index);
    }
    indices.is_empty() || (largest as usize) < count
}

/// The whole vectors of a slice.
#[inline(always)]
pub(super) fn vectors<S: Simd>(values: &[f32]) -> &[S::f32s] {
    S::as_simd_f32s(values).0
}

#[inline(always)]
pub(super) fn vectors_mut<S: Simd>(values: &mut [f32]) -> &mut [S::f32s] {
    S::as_mut_simd_f32s(values).0
}

/// Two numbers in turn, across a vector.
#[inline(always)]
pub(super) fn alternating<S: Simd>(simd: S, even: f32, odd: f32) -> S::f32s {
    bytemuck::cast(simd.splat_c32s(num_complex::Complex32::new(even, odd)))
}

/// The vector with each even lane and the next one exchanged.
#[inline(always)]
pub(super) fn swap_pairs<S: Simd>(simd: S, vector: S::f32s) -> S::f32s {
    bytemuck::cast(simd.swap_re_im_c32s(bytemuck::cast(vector)))
}

/// Lists the places of the first `count` marks whose magnitude is above `limit` or NaN, and returns how many
/// they are. `places` has room for `count` rounded up to whole cache lines.
#[inline(always)]
pub(super) fn choose<S: Simd>(marks: &[f32], count: usize, limit: f32, places: &mut [u32]) -> usize {
    let ((whole, rest), mut last, mut found) = (marks.as_chunks::<LINE>(), [0.0; LINE], 0);
    if whole.len() * LINE < count {
        last[..rest.len()].copy_from_slice(rest);
    }
    for first in (0..count as u32).step_by(LINE) {
        let (marks, places) =
            (whole.get(first as usize / LINE).unwrap_or(&last), &mut places[found..found + LINE]);
        // A branch would be mispredicted at every mark that counts.
        #[cfg(target_arch = "x86_64")]
        if S::F32_LANES == LINE {
            use std::arch::x86_64::*;
            // SAFETY: only AVX-512 has vectors of this width, and each slice is one of them long.
            unsafe {
                let sizes = _mm512_abs_ps(_mm512_loadu_ps(marks.as_ptr()));
                let chosen = _mm512_cmp_ps_mask::<_CMP_NLE_UQ>(sizes, _mm512_set1_ps(limit));
                let lanes = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
                let all = _mm512_add_epi32(lanes, _mm512_set1_epi32(first as i32));
                // Merging spares Zen 4 a false dependency on the last result.
                _mm512_storeu_si512(places.as_mut_ptr().cast(), _mm512_mask_compress_epi32(all, chosen, all));
                found += chosen.count_ones() as usize;
            }
            continue;
        }
        let mut below = 0u32;
        for lane in 0..LINE {
            below |= u32::from(marks[lane].abs() <= limit) << lane;
        }
        let mut chosen = below ^ 0xffff;
        found += chosen.count_ones() as usize;
        for place in places.iter_mut().take(chosen.count_ones() as usize) {
            (*place, chosen) = (first + chosen.trailing_zeros(), chosen & (chosen - 1));
        }
    }
    while found > 0 && places[found - 1] as usize >= count {
        found -= 1;
    }
    found
}

/// Turns some rows of a `[line][stride]` buffer into the first `lines` numbers of each piece of `out`.
#[inline(always)]
pub(super) fn gather_rows<'a>(
    values: &[f32],
    [lines, stride]: [usize; 2],
    rows: impl Iterator<Item = (usize, &'a mut [f32])>,
) {
    assert!(values.len() >= lines * stride);
    for (row, out) in rows {
        assert!(row < stride);
        // SAFETY: the two assertions keep the entry inside `values`. A check on each would double the cost.
        let entry = |line: usize| unsafe { *values.get_unchecked(line * stride + row) };
        let (fours, rest) = out[..lines].as_chunks_mut::<4>();
        for (at, out) in fours.iter_mut().enumerate() {
            *out = [entry(4 * at), entry(4 * at + 1), entry(4 * at + 2), entry(4 * at + 3)];
        }
        for (at, out) in rest.iter_mut().enumerate() {
            *out = entry(lines / 4 * 4 + at);
        }
    }
}

/// Asks for the cache line at an address, which need not be valid.
#[inline(always)]
pub(super) fn prefetch(address: *const f32) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64, and a prefetch never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Floats in a cache line, and in the widest vector.
pub(super) const LINE: usize = 16;

/// Floats that start on a cache line, so that no vector straddles two.
#[derive(Debug, Default)]
pub(super) struct Aligned {
    storage: Vec<f32>,
    start: usize,
    len: usize,
}

impl Aligned {
    pub fn zeros(len: usize) -> Self {
        let storage = vec![0.0; len + LINE];
        let start = storage.as_ptr().align_offset(4 * LINE).min(LINE);
        Self { storage, start, len }
    }

    /// Makes it at least this long, with zeros after what it holds.
    #[inline(always)]
    pub fn grow(&mut self, len: usize) {
        if self.len < len {
            let mut larger = Self::zeros(len.max(2 * self.len));
            larger[..self.len].copy_from_slice(self);
            *self = larger;
        }
    }
}

impl Deref for Aligned {
    type Target = [f32];

    #[inline(always)]
    fn deref(&self) -> &[f32] {
        &self.storage[self.start..][..self.len]
    }
}

impl DerefMut for Aligned {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [f32] {
        &mut self.storage[self.start..][..self.len]
    }
}

#[test]
fn every_set_chooses_the_large_marks_and_the_nans_and_nothing_past_the_count() {
    struct Choose<'a>(&'a [f32], usize);
    impl WithSimd for Choose<'_> {
        type Output = Vec<u32>;

        fn with_simd<S: Simd>(self, _: S) -> Vec<u32> {
            let mut places = vec![0; self.1.next_multiple_of(LINE)];
            let found = choose::<S>(self.0, self.1, 0.5, &mut places);
            places[..found].to_vec()
        }
    }
    let marks: Vec<f32> = (0..70).map(|at| if at % 11 == 3 { f32::NAN } else { (at as f32).sin() }).collect();
    for (set, count) in
        InstructionSet::available().into_iter().flat_map(|set| (0..=70).map(move |n| (set, n)))
    {
        let counts = |at: &u32| marks[*at as usize].is_nan() || marks[*at as usize].abs() > 0.5;
        let expected: Vec<u32> = (0..count as u32).filter(counts).collect();
        assert_eq!(set.run(Choose(&marks, count)), expected);
        assert_eq!(set.run(Choose(&marks[..count], count)), expected);
    }
}
