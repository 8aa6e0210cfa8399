//! Maximum-likelihood sequence estimation (MLSE) of the tones by the Viterbi algorithm, with
//! per-survivor processing: each survivor carries its own phase reference `r`.
//!
//! ```text
//! r[k+1] = memory · exp(i·turn of tone k) · (r[k] + correlation of symbol k)
//! ```
//!
//! The branch metric is in [`super::model`].

use super::model::{CONTEXTS, Model, Shapes, Symbol};
use crate::dsp::{Phasors, Reals};
use multiversion::multiversion;

/// A state is the last four tones, the newest in bit 0. The shapes need three. The fourth lets two
/// paths that differ in phase live a symbol longer before one has to go.
const STATES: usize = CONTEXTS;
const HALF: usize = STATES / 2;

/// The context of each symbol on the best path.
#[multiversion(targets("x86_64+avx2"))]
#[inline(never)]
pub(super) fn detect(model: &Model, symbols: &[Symbol], levels: &[f32]) -> Vec<u8> {
    let shapes = [0, 1].map(|next| Shapes::<HALF>::new(model, |lane| (lane as u8) << 1 | next));
    let mut costs = [Reals::<HALF>::ZERO; 2];
    let mut references = [Phasors::<HALF>::ZERO; 2];
    // By how much the predecessor with the oldest tone set was the better one.
    let mut margins = vec![[Reals::<HALF>::ZERO; 2]; symbols.len()];
    for ((symbol, &level), margin) in symbols.iter().zip(levels).zip(&mut margins) {
        let mut kept = [(Reals::ZERO, Phasors::ZERO); 2];
        for next in 0..2 {
            let comparison = shapes[next].compare(symbol, level);
            let (low, low_reference) = comparison.extend(references[0]);
            let (high, high_reference) = comparison.extend(references[1]);
            let (low, high) = (low + costs[0], high + costs[1]);
            margin[next] = low - high;
            kept[next] = (
                low.if_above(high, high, low),
                Phasors::if_above(low, high, high_reference, low_reference),
            );
        }
        let [(even, even_reference), (odd, odd_reference)] = kept;
        costs = interleave(even - even.0[0], odd - even.0[0]);
        let re = interleave(even_reference.re, odd_reference.re);
        let im = interleave(even_reference.im, odd_reference.im);
        references = [Phasors { re: re[0], im: im[0] }, Phasors { re: re[1], im: im[1] }];
    }
    let cost_of = |state: usize| costs[state / HALF].0[state % HALF];
    let mut state = (0..STATES).min_by(|&a, &b| cost_of(a).total_cmp(&cost_of(b))).unwrap_or(0);
    let mut contexts = vec![0; symbols.len()];
    for (context, margin) in contexts.iter_mut().zip(&margins).rev() {
        *context = state as u8;
        state = state / 2 + HALF * usize::from(margin[state % 2].0[state / 2] > 0.0);
    }
    contexts
}

#[inline(always)]
fn interleave(Reals(a): Reals<HALF>, Reals(b): Reals<HALF>) -> [Reals<HALF>; 2] {
    [
        Reals([a[0], b[0], a[1], b[1], a[2], b[2], a[3], b[3]]),
        Reals([a[4], b[4], a[5], b[5], a[6], b[6], a[7], b[7]]),
    ]
}
