//! Least squares on long columns of samples.

use crate::dsp::{Cholesky, dot};
use multiversion::multiversion;

/// The dot product of long slices, in enough separate sums that no addition waits for another.
#[multiversion(targets("x86_64+avx2"))]
#[inline(never)]
pub(super) fn inner(a: &[f32], b: &[f32]) -> f32 {
    const WIDTH: usize = 32;
    let whole = a.len().min(b.len()) / WIDTH * WIDTH;
    let mut sums = [0.0f32; WIDTH];
    for (x, y) in a.as_chunks::<WIDTH>().0.iter().zip(b.as_chunks::<WIDTH>().0) {
        for lane in 0..WIDTH {
            sums[lane] += x[lane] * y[lane];
        }
    }
    dot(&sums, &[1.0; WIDTH]) + dot(&a[whole..], &b[whole..])
}

/// The sum of each value and all before it.
pub(super) fn running_sum(values: &[f32]) -> Vec<f32> {
    let mut sum = 0.0;
    let add = |value: &f32| {
        sum += value;
        sum
    };
    values.iter().map(add).collect()
}

/// For each value, the mean of those before it, fading with each of two time constants.
pub(super) fn fading_means(values: &[f32], constants: [f32; 2]) -> [Vec<f32>; 2] {
    let [mut fast, mut slow] = [vec![0.0; values.len()], vec![0.0; values.len()]];
    let (mut means, shares) = ([0.0f32; 2], constants.map(f32::recip));
    for ((fast, slow), value) in fast.iter_mut().zip(&mut slow).zip(values) {
        [*fast, *slow] = means;
        means = [0, 1].map(|i| (1.0 - shares[i]) * means[i] + shares[i] * value);
    }
    [fast, slow]
}

/// The element-wise product.
pub(super) fn product(a: &[f32], b: &[f32]) -> Vec<f32> {
    a.iter().zip(b).map(|(a, b)| a * b).collect()
}

/// Like `clamp`, but a NaN, which input near the limits of a float can lead to, becomes `low`.
pub(super) fn confine(value: f32, low: f32, high: f32) -> f32 {
    value.max(low).min(high)
}

/// Weighted least squares on fixed columns, drawn toward a prior where the columns say little.
pub(super) struct Regression<const N: usize> {
    weighted: [Vec<f32>; N],
    gram: Cholesky<f64, N>,
    stiffness: [f32; N],
}

impl<const N: usize> Regression<N> {
    /// `stiffness` is how many samples of unit size each coefficient's prior is worth.
    pub(super) fn new(columns: [&[f32]; N], weights: &[f32], stiffness: [f32; N]) -> Self {
        let weighted = columns.map(|column| product(column, weights));
        let gram = Cholesky::regularised(|row, column| {
            let prior = if row == column { stiffness[row] } else { 0.0 };
            f64::from(inner(&weighted[row], columns[column]) + prior)
        });
        Self { weighted, gram, stiffness }
    }

    /// The coefficients that best explain `observed`.
    pub(super) fn fit(&self, observed: &[f32], prior: [f32; N]) -> [f32; N] {
        let right = std::array::from_fn(|i| {
            f64::from(inner(&self.weighted[i], observed) + self.stiffness[i] * prior[i])
        });
        self.gram.solve(right).map(|value| value as f32)
    }
}
