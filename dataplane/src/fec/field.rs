//! The code as polynomials over GF(256): each symbol is the value at its own point.
//!
//! The points are those of Rizzo's codec, which zfec and OpenFEC use. The crate's own matrix has
//! others, and would restore wrong bytes without any error, so only its arithmetic is used.

use reed_solomon_erasure::galois_8;

/// The crate's SIMD code leaves the end of a slice that is no multiple of this to a slow loop.
pub(super) const STRIDE: usize = 32;

fn point(symbol: u8) -> u8 {
    symbol.checked_sub(1).map_or(0, |power| galois_8::exp(2, power.into()))
}

/// The factors that give other symbols from the distinct `known` ones, by Lagrange interpolation.
pub(super) struct Basis(Vec<(u8, u8)>);

impl Basis {
    pub(super) fn new(known: impl Iterator<Item = u8>) -> Self {
        let points: Vec<u8> = known.map(point).collect();
        let others = |own: u8| points.iter().filter(move |it| **it != own).map(move |it| it ^ own);
        Self(points.iter().map(|&own| (own, others(own).fold(1, galois_8::mul))).collect())
    }

    /// One factor for each known symbol. `wanted` must not be among them.
    pub(super) fn row(&self, wanted: u8) -> impl Iterator<Item = u8> {
        let at = point(wanted);
        let all = self.0.iter().map(|(known, _)| known ^ at).fold(1, galois_8::mul);
        self.0
            .iter()
            .map(move |&(known, weight)| galois_8::div(all, galois_8::mul(known ^ at, weight)))
    }
}

/// Adds `factor` times `input` to the start of `sum`, which is at least as long.
pub(super) fn add_multiple(factor: u8, input: &[u8], sum: &mut [u8]) {
    let sum = &mut sum[..input.len()];
    if has_simd() && !input.is_empty() {
        galois_8::mul_slice_xor(factor, input, sum);
    } else {
        add_multiple_by_table(factor, input, sum);
    }
}

fn add_multiple_by_table(factor: u8, input: &[u8], sum: &mut [u8]) {
    sum.iter_mut().zip(input).for_each(|(sum, octet)| *sum ^= galois_8::mul(factor, *octet));
}

/// On x86-64 the crate's C code is compiled for Haswell, and does not check the CPU itself.
fn has_simd() -> bool {
    #[cfg(target_arch = "x86_64")]
    return is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2");
    #[cfg(not(target_arch = "x86_64"))]
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cpu_without_simd_gets_the_same_sums() {
        let input: Vec<u8> = (0..=255).chain(0..45).collect();
        for factor in 0..=255 {
            let (mut fast, mut plain) = (vec![7; input.len()], vec![7; input.len()]);
            add_multiple(factor, &input, &mut fast);
            add_multiple_by_table(factor, &input, &mut plain);
            assert_eq!(fast, plain);
        }
    }
}
