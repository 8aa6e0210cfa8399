//! What was decoded, as the report keeps it.

use super::row::Row;
use crate::mode::{Keying, Kind};
use crate::search::Part;
use crate::{Mode, Repair};
use std::ops::Range;

/// A frame, or a line of text.
#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) mode: Mode,
    pub(crate) channel: usize,
    /// With `--together`, the receivers that gave it. Its time is that of the first.
    pub(crate) parts: Vec<Part>,
    pub(crate) time: f64,
    pub(crate) duration: f64,
    pub(crate) snr_db: f32,
    pub(crate) centre_hz: f32,
    /// `None` for text.
    pub(crate) repair: Option<Repair>,
    /// Safe for a terminal. The report makes it safe for a page as it lists the entry.
    pub(crate) text: String,
}

impl Entry {
    /// The receiver in whose recording its time lies.
    pub(crate) fn receiver(&self) -> usize {
        self.parts.first().map_or(0, |part| part.receiver)
    }

    /// When it was on the air, on the axis that the rows share.
    pub(super) fn span(&self, rows: &[Row]) -> Range<f64> {
        let start = rows[self.receiver()].clock.common(self.time);
        start..start + self.duration
    }

    /// If a row's receiver had a part in it: when that heard it, and whether it decoded it alone.
    pub(super) fn part_of(&self, rows: &[Row], row: usize) -> Option<(Range<f64>, bool)> {
        if row == self.receiver() {
            return Some((self.span(rows), self.parts.first().is_none_or(|part| part.alone)));
        }
        let part = self.parts.iter().find(|part| part.receiver == row)?;
        let start = rows[row].clock.common(part.time);
        Some((start..start + self.duration, part.alone))
    }

    /// Whether it took several receivers.
    pub(super) fn is_gained(&self) -> bool {
        Part::are_gain(&self.parts)
    }
}

/// Roughly the band that an entry's signal filled.
pub(super) fn occupied(entry: &Entry, iq: bool) -> Range<f64> {
    let half_width = match entry.mode.0 {
        Kind::Psk { speed, .. } => 31.25 * f64::from(speed) + 40.0,
        Kind::Packet { keying: Keying::Afsk, baud: 600.. } if iq => 5000.0,
        Kind::Packet { keying: Keying::Afsk, baud } => 0.75 * f64::from(baud),
        Kind::Packet { baud, .. } => 0.7 * f64::from(baud),
        Kind::Datac(_) => 900.0,
        Kind::Hf(width) => crate::mode::hf::half_width_hz(width),
    };
    f64::from(entry.centre_hz) - half_width..f64::from(entry.centre_hz) + half_width
}

/// Kinds of mark that are no repair, as [`describe`] would give them.
pub(super) const GAINED: (&str, &str, &str) =
    ("gained", "Together", "Of these frames, those that no receiver decoded alone");
pub(super) const UNDECODED: (&str, &str, &str) = (
    "undecoded",
    "Not decoded",
    "A burst that was seen and gave nothing: too weak, damaged, or of another kind",
);

/// The style's class, the label and the explanation of each kind of entry.
pub(super) fn describe(repair: Option<Repair>) -> (&'static str, &'static str, &'static str) {
    match repair {
        None => ("text", "Text", "A line of text, which nothing checks"),
        Some(Repair::None) => ("none", "Clean", "Passed its check as it was heard"),
        Some(Repair::Fec) => ("fec", "FEC", "Mended by its own error-correcting code"),
        Some(Repair::Header) => ("header", "Header", "Mended or found with a known header"),
        Some(Repair::Search) => ("search", "Search", "Mended by trying the least certain symbols"),
        Some(Repair::Combined) => ("combined", "Combined", "Put together from damaged repeats"),
    }
}
