//! The modulation schemes of a body. The code and its rate are the link's choice.

use super::clipping::{self, Clipped};
use super::constellation::Constellation;
use super::interleaver::Interleaver;
use super::layout::{self, SYMBOL_SECONDS, Width};

use crate::dsp::{Complex, Rng};
use Width::{Narrow, Wide};
use std::sync::OnceLock;

/// The seeds of a body's pilots and scrambler.
const PILOT_SEED: u64 = 2;
const SCRAMBLER_SEED: u64 = 3;
/// The SINRs at which mutual information is tabulated, 1 dB apart.
const LOWEST_SINR_DB: f32 = -25.0;
const SINR_STEPS: usize = 61;

struct Row {
    #[cfg_attr(
        not(test),
        expect(dead_code, reason = "it names the row in the format and in tests")
    )]
    name: &'static str,
    width: Width,
    /// Bits a cell.
    bits: usize,
    repeats: usize,
    /// One cell in this many is a pilot.
    pilot_period: usize,
    /// The RMS level before clipping, over the peak. More gives more power and more distortion.
    drive_db: f32,
    /// See [`Constellation::new`].
    warp: f32,
}

const fn row(
    name: &'static str,
    width: Width,
    (bits, repeats): (usize, usize),
    pilot_period: usize,
    drive_db: f32,
    warp: f32,
) -> Row {
    Row { name, width, bits, repeats, pilot_period, drive_db, warp }
}

/// A scheme's number on the air is its place here, from 1.
const TABLE: [Row; 22] = [
    row("500-qpsk/4", Narrow, (2, 4), 4, 6.0, 0.0),
    row("500-qpsk/2", Narrow, (2, 2), 5, 6.0, 0.0),
    row("500-qpsk-a", Narrow, (2, 1), 6, 4.0, 0.0),
    row("500-qpsk-b", Narrow, (2, 1), 9, 1.0, 0.0),
    row("500-16qam-a", Narrow, (4, 1), 10, -1.0, 0.2),
    row("500-16qam-b", Narrow, (4, 1), 12, -3.0, 0.1),
    row("500-64qam-a", Narrow, (6, 1), 12, -4.0, 0.4),
    row("500-64qam-b", Narrow, (6, 1), 12, -5.5, 0.2),
    row("500-256qam", Narrow, (8, 1), 12, -7.0, 0.4),
    row("2300-qpsk/8", Wide, (2, 8), 4, 6.0, 0.0),
    row("2300-qpsk/4", Wide, (2, 4), 5, 6.0, 0.0),
    row("2300-qpsk/2", Wide, (2, 2), 7, 6.0, 0.0),
    row("2300-qpsk-a", Wide, (2, 1), 10, 4.0, 0.0),
    row("2300-qpsk-b", Wide, (2, 1), 16, 1.0, 0.0),
    row("2300-qpsk-fast-fading", Wide, (2, 1), 4, 1.0, 0.0),
    row("2300-16qam-a", Wide, (4, 1), 20, -1.0, 0.2),
    row("2300-16qam-b", Wide, (4, 1), 24, -2.5, 0.1),
    row("2300-64qam-a", Wide, (6, 1), 24, -3.5, 0.4),
    row("2300-64qam-b", Wide, (6, 1), 24, -5.0, 0.2),
    row("2300-256qam-a", Wide, (8, 1), 24, -5.5, 0.5),
    row("2300-256qam-b", Wide, (8, 1), 24, -6.5, 0.3),
    row("2300-256qam-c", Wide, (8, 1), 24, -7.5, 0.2),
];

/// A width, a constellation, a clipping level, a share of pilots and a number of repeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Scheme(u8);

/// What clipping does to a signal, as powers.
#[derive(Clone, Copy, Debug)]
pub(super) struct Levels {
    /// The part that follows the cells sent, over the peak.
    pub(super) useful: f32,
    /// The clipping noise, over the useful part.
    pub(super) distortion: f32,
    /// The whole signal, over the peak.
    pub(super) mean: f32,
}

impl Levels {
    /// Measures them on enough random cells to be right within about 0.2 dB.
    pub(super) fn measure(width: Width, constellation: &Constellation, drive: f32) -> Self {
        let (mut rng, count) = (Rng::new(0), 2000usize.next_multiple_of(width.carriers()));
        let slots: Vec<bool> = (0..8 * count).map(|_| rng.chance(0.5)).collect();
        let cells: Vec<Complex> = constellation.map(&slots).take(count).collect();
        let clipped = Clipped::new(width, &cells, drive);
        let signal = clipping::shape(width, &cells.iter().map(|x| x * drive).collect::<Vec<_>>());
        let mean = signal.iter().map(Complex::norm_sqr).sum::<f32>() / signal.len() as f32;
        Self { useful: clipped.useful, distortion: clipped.distortion(&cells), mean }
    }
}

impl Scheme {
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (1..=TABLE.len() as u8).map(Self)
    }

    /// The schemes of one width, from the most robust.
    pub(crate) fn of(width: Width) -> impl Iterator<Item = Self> {
        Self::all().filter(move |scheme| scheme.width() == width)
    }

    pub(crate) fn from_id(id: u8) -> Option<Self> {
        Self::all().find(|scheme| scheme.0 == id)
    }

    /// The scheme's number on the air, from 1 to 31.
    pub(crate) fn id(self) -> u8 {
        self.0
    }

    fn index(self) -> usize {
        usize::from(self.0) - 1
    }

    fn row(self) -> &'static Row {
        &TABLE[self.index()]
    }

    pub(crate) fn width(self) -> Width {
        self.row().width
    }

    #[cfg(test)]
    pub(crate) fn name(self) -> &'static str {
        self.row().name
    }

    /// The constellation's usual name.
    pub(crate) fn modulation(self) -> String {
        match self.row().bits {
            2 => "QPSK".into(),
            bits => format!("{}-QAM", 1 << bits),
        }
    }

    /// Coded bits a second.
    pub(crate) fn bits_per_second(self) -> f64 {
        let Row { width, bits, repeats, pilot_period, .. } = *self.row();
        let slots = (width.carriers() * bits) as f64 * (1.0 - 1.0 / pilot_period as f64);
        slots / repeats as f64 / SYMBOL_SECONDS
    }

    /// The coded bits that a body of so many symbols holds.
    pub(crate) fn capacity(self, symbols: usize) -> usize {
        self.interleaver(symbols).bits
    }

    /// The fewest symbols that hold so many coded bits, and at least one.
    pub(crate) fn symbols_for(self, bits: usize) -> usize {
        let mut symbols = ((bits as f64 / self.bits_per_second() / SYMBOL_SECONDS) as usize).max(1);
        while self.capacity(symbols) < bits {
            symbols += 1;
        }
        symbols
    }

    /// The scheme's line in the specification.
    #[cfg(test)]
    pub(super) fn table_row(self) -> String {
        let Row { name, bits, repeats, pilot_period, drive_db, warp, .. } = *self.row();
        let rate = self.bits_per_second();
        format!(
            "| {} | `{name}` | {bits} | {repeats} | {pilot_period} | {warp} | {drive_db} | {rate:.0} |",
            self.0
        )
    }

    pub(super) fn repeats(self) -> usize {
        self.row().repeats
    }

    pub(super) fn pilots_per_second(self) -> f32 {
        self.width().carriers() as f32 / self.row().pilot_period as f32 / SYMBOL_SECONDS as f32
    }

    pub(super) fn drive(self) -> f32 {
        10f32.powf(self.row().drive_db / 20.0)
    }

    pub(super) fn constellation(self) -> Constellation {
        Constellation::new(self.row().bits / 2, self.row().warp)
    }

    pub(super) fn pilots(self, symbols: usize) -> Vec<Complex> {
        layout::pilots(self.width(), self.row().pilot_period, symbols, PILOT_SEED)
    }

    pub(super) fn interleaver(self, symbols: usize) -> Interleaver {
        let Row { width, bits, repeats, pilot_period, .. } = *self.row();
        let slots = layout::data_cells(width, pilot_period, symbols) * bits;
        Interleaver { bits: slots / repeats, slots, seed: SCRAMBLER_SEED }
    }

    /// The cells of a body.
    pub(super) fn cells(self, symbols: usize, bits: &[bool]) -> Vec<Complex> {
        let slots = self.interleaver(symbols).spread(bits);
        layout::fill(&self.pilots(symbols), self.constellation().map(&slots))
    }

    pub(super) fn levels(self) -> Levels {
        static ALL: [OnceLock<Levels>; TABLE.len()] = [const { OnceLock::new() }; TABLE.len()];
        let measure = || Levels::measure(self.width(), &self.constellation(), self.drive());
        *ALL[self.index()].get_or_init(measure)
    }

    /// The mutual information of a coded bit whose repeats together have this SINR.
    pub(super) fn information(self, sinr: f32) -> f32 {
        type Curve = [f32; SINR_STEPS];
        static ALL: [OnceLock<Curve>; TABLE.len()] = [const { OnceLock::new() }; TABLE.len()];
        let curve = ALL[self.index()].get_or_init(|| {
            let constellation = self.constellation();
            let sinr = |step| 10f32.powf((LOWEST_SINR_DB + step as f32) / 10.0);
            std::array::from_fn(|step| constellation.information(sinr(step)))
        });
        let place = (10.0 * sinr.max(1e-9).log10() - LOWEST_SINR_DB).min(SINR_STEPS as f32 - 1.001);
        if place < 0.0 {
            return curve[0] * 10f32.powf(place / 10.0);
        }
        let step = place as usize;
        curve[step] + place.fract() * (curve[step + 1] - curve[step])
    }
}
