//! Layered belief propagation in 16-bit fixed point, with the sum-product rule, which at rate 1/5
//! is worth about half a decibel over min-sum.
//!
//! A layer is one row of the protograph, and its checks are the SIMD lanes. A check's message to a
//! node is the box-plus of its other inputs, from one pass forward over them and one back. Here an
//! LLR is ln(P(0) / P(1)), in [`STEPS_A_NAT`].

use super::protograph::{CORE_COLUMNS, CORE_ROWS, Edge, Graph, INFORMATION};
use multiversion::multiversion;

/// More would gain about 0.02 dB.
const MOST_ITERATIONS: usize = 60;
/// A block is given up when its confidence has not grown by [`GROWTH`] in this many iterations: the
/// first number, or the second once all but a few bits are sure.
const PATIENCE: [usize; 2] = [5, 20];
const GROWTH: f32 = 1.005;
/// It also sets the reach of [`box_plus`]'s parabola, and is where that loses the fewest blocks.
const STEPS_A_NAT: f32 = 88.0;
/// The limit on a channel value is below that on a check's message, so that one check can outvote a
/// value that is sure and wrong.
const SUREST_CHANNEL: f32 = 11.0 * STEPS_A_NAT;
const SUREST_MESSAGE: u16 = 14 * STEPS_A_NAT as u16;
/// The checks that are worked on together: four vectors of the widest kind, which hides the
/// delay from one box-plus to the next.
const LANES: usize = 128;

type Lanes<T> = [T; LANES];

/// The word that `passes`, from the channel's value for each variable node, in nats. Columns that
/// are left out at the end are unknown.
#[inline(never)]
pub(super) fn decode(
    graph: &Graph,
    channel: &[f32],
    word_bits: usize,
    passes: &dyn Fn(&[u8]) -> bool,
) -> Option<Vec<u8>> {
    let z = graph.lifting;
    let mut channel = quantise(channel);
    channel[word_bits..INFORMATION * z].fill(i16::MAX);
    let (core, extension) = channel.split_at(CORE_COLUMNS * z);
    let mut columns = Vec::from_iter(core.chunks(z).map(Column::new));
    // An extension row's own column is in no other row, so it is a constant input of its checks.
    let certain = vec![SUREST_MESSAGE as i16; z];
    let owns = std::iter::repeat_n(&certain[..], CORE_ROWS).chain(extension.chunks(z));
    let heard = graph.rows.iter().zip(owns).filter(|(_, own)| own.iter().any(|&llr| llr != 0));
    let mut layers = Vec::from_iter(heard.map(|(edges, own)| Layer::new(edges, own)));
    let mut spare = in_lanes(&certain);
    let mut signs = vec![[0; LANES]; INFORMATION * spare.len()];
    let (mut best, mut best_at, mut is_checked) = (0.0, 0, false);
    for iteration in 0..MOST_ITERATIONS {
        for layer in &mut layers {
            for edge in layer.edges {
                columns[edge.column].turn_to(edge.shift, &mut spare);
            }
            update(layer, &mut columns);
        }
        // The core's light parity columns may stay wrong although the word is right, so the sign of
        // convergence is a word that stands still.
        if have_moved(&columns[..INFORMATION], &mut signs) || iteration == 0 {
            is_checked = false;
        } else if !is_checked && let Some(word) = word(&columns, word_bits) {
            if passes(&word) {
                return Some(word);
            }
            is_checked = true;
        }
        // The first column is not sent, so all that is known of it comes from the checks.
        let confidence = confidence(columns[0].values());
        if confidence > GROWTH * best {
            (best, best_at) = (confidence, iteration);
        } else if iteration >= best_at + PATIENCE[usize::from(confidence > SUREST_CHANNEL)] {
            break;
        }
    }
    None
}

/// The total LLR of each node of a column, turned to line up with the checks of its latest layer.
struct Column {
    /// Node `shift` comes first. What follows the last node means nothing.
    totals: Vec<Lanes<i16>>,
    shift: usize,
    nodes: usize,
}

impl Column {
    fn new(channel: &[i16]) -> Self {
        Self { totals: in_lanes(channel), shift: 0, nodes: channel.len() }
    }

    fn values(&self) -> &[i16] {
        &self.totals.as_flattened()[..self.nodes]
    }

    /// The totals from node `shift` to the last, and those before it, in two pieces that follow
    /// each other round the column.
    fn starting_at(&self, shift: usize) -> [&[i16]; 2] {
        let (head, tail) = self.values().split_at((self.nodes + shift - self.shift) % self.nodes);
        [tail, head]
    }

    fn turn_to(&mut self, shift: usize, spare: &mut Vec<Lanes<i16>>) {
        let [first, second] = self.starting_at(shift);
        let turned = spare.as_flattened_mut();
        turned[..first.len()].copy_from_slice(first);
        turned[first.len()..self.nodes].copy_from_slice(second);
        std::mem::swap(&mut self.totals, spare);
        self.shift = shift;
    }
}

struct Layer<'a> {
    edges: &'a [Edge],
    /// Each check's constant input.
    own: Vec<Lanes<i16>>,
    /// For each group of checks, the latest messages along each edge.
    messages: Vec<Lanes<i16>>,
}

impl<'a> Layer<'a> {
    fn new(edges: &'a [Edge], own: &[i16]) -> Self {
        let own = in_lanes(own);
        Self { edges, messages: vec![[0; LANES]; own.len() * edges.len()], own }
    }
}

fn in_lanes(values: &[i16]) -> Vec<Lanes<i16>> {
    let mut lanes = vec![[0; LANES]; values.len().div_ceil(LANES)];
    lanes.as_flattened_mut()[..values.len()].copy_from_slice(values);
    lanes
}

/// Not a number counts as unknown.
#[multiversion(targets("x86_64+avx2"))]
fn quantise(nats: &[f32]) -> Vec<i16> {
    /// Adding this leaves a small number's nearest integer in the lowest bits.
    const ROUNDER: f32 = 12_582_912.0;
    let mut steps = vec![0; nats.len()];
    for (step, nats) in steps.iter_mut().zip(nats) {
        let limited = (nats * STEPS_A_NAT).clamp(-SUREST_CHANNEL, SUREST_CHANNEL);
        *step = if nats.is_nan() { 0 } else { (limited + ROUNDER).to_bits() as i16 };
    }
    steps
}

/// Replaces a layer's messages, and their share in the totals of the columns, which are turned to it.
#[multiversion(targets("x86_64+avx512f+avx512bw", "x86_64+avx2"))]
fn update(layer: &mut Layer<'_>, columns: &mut [Column]) {
    let mut kept = [Kept { input: [0; LANES], before: [0; LANES] }; CORE_COLUMNS];
    let (edges, degree) = (layer.edges, layer.edges.len());
    for group in 0..layer.own.len() {
        let messages = &mut layer.messages[group * degree..][..degree];
        let (mut parity, mut sum) = (layer.own[group], [0; LANES]);
        for lane in 0..LANES {
            sum[lane] = parity[lane].unsigned_abs();
        }
        for at in 0..degree {
            let totals = &columns[edges[at].column].totals[group];
            forward(totals, &messages[at], &mut kept[at], &mut sum, &mut parity);
        }
        let mut sum = [u16::MAX; LANES];
        for at in (0..degree).rev() {
            let totals = &mut columns[edges[at].column].totals[group];
            backward(totals, &mut messages[at], &kept[at], &mut sum, &parity);
        }
    }
}

/// What the pass forward leaves of an edge, in whole cache lines.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Kept {
    input: Lanes<i16>,
    /// The box-plus of the sizes of the inputs before it.
    before: Lanes<u16>,
}

/// Takes an edge's old message out of its total, and adds that input to the check's box-plus `sum`
/// and to its parity, which is in the sign.
#[inline(always)]
fn forward(
    totals: &Lanes<i16>,
    message: &Lanes<i16>,
    kept: &mut Kept,
    sum: &mut Lanes<u16>,
    parity: &mut Lanes<i16>,
) {
    let mut lane = 0;
    while lane < LANES {
        let input = totals[lane].saturating_sub(message[lane]);
        (kept.input[lane], kept.before[lane]) = (input, sum[lane]);
        parity[lane] ^= input;
        sum[lane] = box_plus(sum[lane], input.unsigned_abs());
        lane += 1;
    }
}

/// Makes an edge's new message from the inputs before it and the `sum` of those after it, which its
/// own then joins.
#[inline(always)]
fn backward(
    totals: &mut Lanes<i16>,
    message: &mut Lanes<i16>,
    kept: &Kept,
    sum: &mut Lanes<u16>,
    parity: &Lanes<i16>,
) {
    let mut lane = 0;
    while lane < LANES {
        let (input, size) = (kept.input[lane], box_plus(kept.before[lane], sum[lane]) as i16);
        message[lane] = if parity[lane] ^ input < 0 { size.wrapping_neg() } else { size };
        totals[lane] = input.saturating_add(message[lane]);
        sum[lane] = box_plus(sum[lane], input.unsigned_abs());
        lane += 1;
    }
}

/// The size of the LLR of the sum of two bits: min(a, b) − f(|a − b|) + f(a + b), with
/// f(x) = ln(1 + e^−x). For f it takes the parabola that starts with the same slope and touches
/// zero at `REACH`, which needs one product and one shift.
#[inline(always)]
fn box_plus(a: u16, b: u16) -> u16 {
    const REACH: u16 = 255;
    let (least, most) = if a < b { (a, b) } else { (b, a) };
    let near = REACH.saturating_sub(most.wrapping_sub(least));
    let far = REACH.saturating_sub(most).saturating_sub(least);
    let squares = near.wrapping_sub(far).wrapping_mul(near.wrapping_add(far));
    least.wrapping_sub(squares.wrapping_add(2 * REACH) >> 10)
}

/// Whether any node's sign differs from that in `signs`, which then takes the new ones.
#[multiversion(targets("x86_64+avx2"))]
fn have_moved(columns: &[Column], signs: &mut [Lanes<i16>]) -> bool {
    let mut changes = 0;
    for (column, signs) in columns.iter().zip(signs.chunks_mut(columns[0].totals.len())) {
        let (totals, signs) = (column.values(), &mut signs.as_flattened_mut()[..column.nodes]);
        for node in 0..totals.len() {
            changes |= totals[node] ^ signs[node];
            signs[node] = totals[node];
        }
    }
    changes < 0
}

/// The mean size of some totals, of which none counts for more than a message can be.
#[multiversion(targets("x86_64+avx2"))]
fn confidence(totals: &[i16]) -> f32 {
    let mut sum = 0;
    for total in totals {
        let size = total.unsigned_abs();
        sum += u32::from(if size < SUREST_MESSAGE { size } else { SUREST_MESSAGE });
    }
    sum as f32 / totals.len() as f32
}

/// The likeliest word, unless nothing is known of some bit. Those would read as zeros, and a word
/// of zeros passes any linear check.
fn word(columns: &[Column], bits: usize) -> Option<Vec<u8>> {
    let pieces = columns[..INFORMATION].iter().flat_map(|column| column.starting_at(0));
    let totals = &Vec::from_iter(pieces).concat()[..bits];
    let byte = |llr: &[i16; 8]| llr.iter().fold(0, |byte, &l| byte << 1 | u8::from(l < 0));
    (!totals.contains(&0)).then(|| totals.as_chunks().0.iter().map(byte).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn box_plus_follows_its_function_and_keeps_the_unknown_unknown() {
        let half_tanh = |steps: u16| (f64::from(steps) / f64::from(STEPS_A_NAT) / 2.0).tanh();
        for (a, b) in (0..1300).step_by(7).flat_map(|a| (0..1300).step_by(11).map(move |b| (a, b)))
        {
            let exact = 2.0 * (half_tanh(a) * half_tanh(b)).atanh();
            let error = f64::from(box_plus(a, b)) / f64::from(STEPS_A_NAT) - exact;
            assert!(error.abs() < 0.11 && box_plus(a, b) <= a.min(b), "{error} at {a} and {b}");
            assert_eq!((box_plus(a, 0), box_plus(a, u16::MAX)), (0, a));
        }
    }
}
