//! The inner loops of the filters, compiled for several instruction sets and chosen at run time.
//!
//! They use no fused multiply-add and add in a fixed order, so every machine gets the same result.

use multiversion::multiversion;

/// SIMD lanes: the values that one vector instruction handles.
pub(super) const LANES: usize = 8;

/// The dot product over the shorter of two slices. It takes the instruction set of its caller.
#[inline(always)]
pub(crate) fn dot(a: &[f32], b: &[f32]) -> f32 {
    let length = a.len().min(b.len());
    let (a_lanes, a_rest) = a[..length].as_chunks::<LANES>();
    let (b_lanes, b_rest) = b[..length].as_chunks::<LANES>();
    let mut sums = [0.0f32; LANES];
    for (x, y) in a_lanes.iter().zip(b_lanes) {
        for lane in 0..LANES {
            sums[lane] += x[lane] * y[lane];
        }
    }
    // Seeing through to the sum below, the compiler would halve the width of the loop above.
    let sums = std::hint::black_box(sums);
    let halves: [f32; 4] = std::array::from_fn(|lane| sums[lane] + sums[lane + 4]);
    let rest: f32 = a_rest.iter().zip(b_rest).map(|(x, y)| x * y).sum();
    (halves[0] + halves[2]) + (halves[1] + halves[3]) + rest
}

/// Appends `Σ taps[j] · input[i + j]` for every `i` at which the taps fit inside the input.
#[multiversion(targets("x86_64+avx2"))]
#[inline(never)]
pub(crate) fn correlate(input: &[f32], taps: &[f32], out: &mut Vec<f32>) {
    const WIDTH: usize = 4 * LANES;
    let count = (input.len() + 1).saturating_sub(taps.len().max(1));
    let whole = count - count % WIDTH;
    for start in (0..whole).step_by(WIDTH) {
        let mut sums = [0.0f32; WIDTH];
        for (window, &tap) in input[start..].windows(WIDTH).zip(taps) {
            for lane in 0..WIDTH {
                sums[lane] += tap * window[lane];
            }
        }
        out.extend_from_slice(&sums);
    }
    for start in whole..count {
        out.push(input[start..].iter().zip(taps).fold(0.0, |sum, (x, tap)| sum + tap * x));
    }
}

/// Adds `factor · column` to `sum`.
#[multiversion(targets("x86_64+avx2"))]
pub(crate) fn add_scaled(sum: &mut [f32], factor: f32, column: &[f32]) {
    sum.iter_mut().zip(column).for_each(|(sum, x)| *sum += factor * x);
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn kernels_match_the_definition(
            input in prop::collection::vec(-1.0f32..1.0, 0..200),
            taps in prop::collection::vec(-1.0f32..1.0, 1..40),
        ) {
            let mut out = Vec::new();
            correlate(&input, &taps, &mut out);
            prop_assert_eq!(out.len(), input.windows(taps.len()).count());
            for (window, got) in input.windows(taps.len()).zip(out) {
                let expected: f32 = window.iter().zip(&taps).map(|(x, t)| x * t).sum();
                prop_assert!((got - expected).abs() < 1e-4);
                prop_assert!((dot(window, &taps) - expected).abs() < 1e-4);
            }
            let mut sum = input.clone();
            add_scaled(&mut sum, -2.0, &input);
            prop_assert!(sum.iter().zip(&input).all(|(sum, x)| *sum == -x));
        }
    }
}
