//! Square Gray-coded QAM of unit power: bits to cells, and cells to LLRs.
//!
//! The two axes are independent, so everything works on one *axis value* at a time. A cell takes
//! its real part's bits first, most significant first.

use crate::dsp::{Complex, Reals, bit_information};
use multiversion::multiversion;

const LANES: usize = 8;
type Lanes = Reals<LANES>;
/// No slot's LLR goes beyond this.
const SUREST: f32 = 40.0;

/// The levels of one axis.
#[derive(Clone, Debug)]
pub(super) struct Constellation {
    /// Bits an axis, from 1 to 4.
    bits: usize,
    /// The level for each group of bits.
    levels: Vec<f32>,
}

/// What is believed of a cell that was sent.
#[derive(Clone, Copy, Debug)]
pub(super) struct SoftCell {
    pub(super) mean: Complex,
    pub(super) variance: f32,
}

impl Constellation {
    /// Even levels `u` between -1 and 1 move to `u·(1 + warp·u²)`. That brings their distribution
    /// nearer to the Gaussian one that reaches capacity.
    pub(super) fn new(bits: usize, warp: f32) -> Self {
        let count = 1 << bits;
        let mut levels = vec![0.0; count];
        for rank in 0..count {
            let even = (2 * rank + 1) as f32 / count as f32 - 1.0;
            levels[rank ^ rank >> 1] = even * (1.0 + warp * even * even);
        }
        let power = 2.0 * levels.iter().map(|level| level * level).sum::<f32>() / count as f32;
        levels.iter_mut().for_each(|level| *level /= power.sqrt());
        Self { bits, levels }
    }

    pub(super) fn map(&self, slots: &[bool]) -> impl Iterator<Item = Complex> {
        let level = |bits: &[bool]| {
            self.levels[bits.iter().fold(0, |label, &bit| label << 1 | usize::from(bit))]
        };
        let cell =
            move |bits: &[bool]| Complex::new(level(&bits[..self.bits]), level(&bits[self.bits..]));
        slots.chunks_exact(2 * self.bits).map(cell)
    }

    /// The slots' LLRs, from equalised cells and the SINR of each.
    #[inline(never)]
    pub(super) fn demap(&self, cells: &[(Complex, f32)]) -> Vec<f32> {
        match self.bits {
            1 => demap::<1, 2>(&self.levels, cells),
            2 => demap::<2, 4>(&self.levels, cells),
            3 => demap::<3, 8>(&self.levels, cells),
            _ => demap::<4, 16>(&self.levels, cells),
        }
    }

    /// What was sent, given also what is known of each slot from elsewhere, as an LLR. The
    /// `priors` are empty if nothing is.
    pub(super) fn believe(&self, cells: &[(Complex, f32)], priors: &[f32]) -> Vec<SoftCell> {
        match self.bits {
            1 => believe::<1, 2>(&self.levels, cells, priors),
            2 => believe::<2, 4>(&self.levels, cells, priors),
            3 => believe::<3, 8>(&self.levels, cells, priors),
            _ => believe::<4, 16>(&self.levels, cells, priors),
        }
    }

    /// The mutual information of a slot and its LLR in Gaussian noise, in bits.
    pub(super) fn information(&self, sinr: f32) -> f32 {
        // The trapezoid rule over ±4.8 standard deviations.
        let nodes = || (-12..=12).map(|step| 0.4 * step as f32);
        let sigma = (0.5 / sinr).sqrt();
        let heard = |&level| nodes().map(move |x| (Complex::new(level + sigma * x, 0.0), sinr));
        let llr = self.demap(&self.levels.iter().flat_map(heard).collect::<Vec<_>>());
        let weights = nodes().map(|x| (-x * x / 2.0).exp()).collect::<Vec<_>>();
        let known = |(cell, weight): (&[f32], &f32)| {
            weight * cell[..self.bits].iter().map(|&llr| bit_information(llr)).sum::<f32>()
        };
        let sum: f32 = llr.chunks(2 * self.bits).zip(weights.iter().cycle()).map(known).sum();
        sum / (weights.iter().sum::<f32>() * (self.levels.len() * self.bits) as f32)
    }
}

/// The cells whose axes fill a vector.
const GROUP: usize = LANES / 2;

/// `−sinr·(value − level)²` for each level, less what they share, for the axes of a group of cells.
#[inline(always)]
fn metrics<const LEVELS: usize>(levels: &[f32], cells: &[(Complex, f32)]) -> [Lanes; LEVELS] {
    let (mut value, mut sinr) = (Lanes::ZERO, Lanes::ZERO);
    for i in 0..GROUP {
        // The last group is filled up with its last cell.
        let (cell, cell_sinr) = cells[i.min(cells.len() - 1)];
        (value.0[2 * i], value.0[2 * i + 1]) = (cell.re, cell.im);
        (sinr.0[2 * i], sinr.0[2 * i + 1]) = (cell_sinr, cell_sinr);
    }
    let (mut metrics, twice) = ([Lanes::ZERO; LEVELS], value * 2.0);
    for label in 0..LEVELS {
        metrics[label] = (twice - levels[label]) * sinr * levels[label];
    }
    metrics
}

/// Turns log-likelihoods into likelihoods, of which the highest is 1.
#[inline(always)]
fn likelihoods<const LEVELS: usize>(metrics: &mut [Lanes; LEVELS]) {
    let mut best = metrics[0];
    for &metric in &metrics[1..] {
        best = best.max(metric);
    }
    for metric in metrics {
        *metric = (*metric - best).max(Reals([-SUREST; LANES])).exp();
    }
}

/// The log of the likelihoods of the levels with a one, over those with a zero.
#[multiversion(targets("x86_64+avx2"))]
fn demap<const BITS: usize, const LEVELS: usize>(
    levels: &[f32],
    cells: &[(Complex, f32)],
) -> Vec<f32> {
    let mut llr = vec![0.0; cells.len().next_multiple_of(GROUP) * 2 * BITS];
    for (cells, llr) in cells.chunks(GROUP).zip(llr.chunks_exact_mut(LANES * BITS)) {
        let mut sums = metrics::<LEVELS>(&levels[..LEVELS], cells);
        likelihoods(&mut sums);
        // Adding neighbours in pairs drops a label's last bit, and makes the one before it the last.
        for bit in (0..BITS).rev() {
            let (mut zero, mut one) = (Lanes::ZERO, Lanes::ZERO);
            for pair in 0..1 << bit {
                (zero, one) = (zero + sums[2 * pair], one + sums[2 * pair + 1]);
                sums[pair] = sums[2 * pair] + sums[2 * pair + 1];
            }
            let ratio = (one / zero).ln();
            for axis in 0..LANES {
                llr[axis * BITS + bit] = ratio.0[axis];
            }
        }
    }
    llr.truncate(cells.len() * 2 * BITS);
    llr
}

#[multiversion(targets("x86_64+avx2"))]
fn believe<const BITS: usize, const LEVELS: usize>(
    levels: &[f32],
    cells: &[(Complex, f32)],
    priors: &[f32],
) -> Vec<SoftCell> {
    let levels = &levels[..LEVELS];
    // Each axis's mean and variance. Making cells of them in this loop would break up its vectors.
    let mut moments = vec![[Lanes::ZERO; 2]; cells.len().div_ceil(GROUP)];
    for (group, cells) in cells.chunks(GROUP).enumerate() {
        let mut metrics = metrics::<LEVELS>(levels, cells);
        if let Some(priors) = priors.get(group * LANES * BITS..).filter(|rest| !rest.is_empty()) {
            for bit in 0..BITS {
                let mut prior = Lanes::ZERO;
                for axis in 0..LANES {
                    prior.0[axis] = priors[(axis * BITS + bit).min(priors.len() - 1)];
                }
                let against = [prior.max(Lanes::ZERO), (Lanes::ZERO - prior).max(Lanes::ZERO)];
                for label in 0..LEVELS {
                    metrics[label] = metrics[label] - against[label >> (BITS - 1 - bit) & 1];
                }
            }
        }
        likelihoods(&mut metrics);
        let (mut total, mut sum, mut squares) = (Lanes::ZERO, Lanes::ZERO, Lanes::ZERO);
        for label in 0..LEVELS {
            let weighted = metrics[label] * levels[label];
            (total, sum, squares) =
                (total + metrics[label], sum + weighted, squares + weighted * levels[label]);
        }
        let mean = sum / total;
        moments[group] = [mean, (squares / total - mean * mean).max(Lanes::ZERO)];
    }
    let belief = |cell: usize| {
        let ([mean, variance], i) = (&moments[cell / GROUP], 2 * (cell % GROUP));
        let variance = variance.0[i] + variance.0[i + 1];
        SoftCell { mean: Complex::new(mean.0[i], mean.0[i + 1]), variance }
    };
    (0..cells.len()).map(belief).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn information_meets_the_known_limits() {
        // Rate 1/2 needs Eb/N0 = 0.19 dB with QPSK, and Es/N0 = 5.3 dB with Gray 16-QAM.
        for (bits, sinr_db) in [(1, 0.19f32), (2, 5.28)] {
            let information = Constellation::new(bits, 0.0).information(10f32.powf(sinr_db / 10.0));
            assert!((information - 0.5).abs() < 0.004, "{information}");
        }
    }

    proptest! {
        #[test]
        fn clean_cells_give_back_their_bits_and_themselves(
            bits in 1usize..=4, warp in 0.0f32..0.6, slots in prop::collection::vec(any::<bool>(), 120),
        ) {
            let constellation = Constellation::new(bits, warp);
            let cells: Vec<_> = constellation.map(&slots).map(|cell| (cell, 1e4)).collect();
            let llr = constellation.demap(&cells);
            prop_assert_eq!(llr.iter().map(|&llr| llr > 0.0).collect::<Vec<_>>(), slots);
            let unheard = vec![(Complex::ZERO, 0.0); cells.len()];
            for (soft, (cell, _)) in constellation.believe(&unheard, &llr).iter().zip(cells) {
                prop_assert!((soft.mean - cell).norm() < 1e-4 && soft.variance < 1e-4);
            }
        }
    }
}
