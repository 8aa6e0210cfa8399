//! What a mode does for hybrid ARQ: it sends blocks by number and redundancy version, and hands up
//! what it hears of them. Which blocks are sent, how fast, and what is kept of those that fail, is
//! the business of `link::arq`.

use super::flow::{Block, Flow, Grid, Version};
use super::nack::Nack;
use super::packet::{Packet, Soft};
use crate::frame::burst::{Code, Mended};

use std::ops::Range;
use std::time::Duration;

/// Words that are held against a block's 24-bit check at each try. One block in 2^24 / 1024, or
/// 16,000, that uses them all passes wrongly, so the protocol above has to check the whole.
pub(crate) const GUESSES: usize = 1024;

/// How a mode puts blocks on the air, for a station whose bursts have a longest time.
pub(crate) trait LinkFraming: Send {
    /// The grid for a new flow of a protocol, with blocks of at most `largest` bytes unless
    /// the mode's code needs longer ones. Where it allows that, every block has the `pinned` size.
    fn grid(&self, protocol: u8, largest: usize, pinned: Option<usize>) -> Grid;

    /// Whether it can receive a flow with this grid.
    fn takes_grid(&self, grid: Grid) -> bool {
        grid.unit << grid.doublings <= Grid::USUAL_LARGEST
    }

    /// Whether a NACK is of the kind that this mode's receivers make.
    fn takes_nack(&self, nack: &Nack) -> bool {
        nack.modulation.is_none()
    }

    /// The formats among which the sender's rate control chooses. Empty where the receiver chooses,
    /// through [`BlockReceiver::advise`].
    fn formats(&self, flow: &Flow) -> Vec<Format>;

    /// As much of what is asked for as fits one burst. Empty if nothing fits.
    fn burst(&self, flow: &Flow, data: &[u8], grant: &Grant<'_>) -> BlockBurst;

    /// The name of the modulation of the blocks that this packet announces, where the MCS does not
    /// settle it.
    fn modulation_of(&self, _packet: &[u8]) -> Option<String> {
        None
    }

    /// The receiver of a flow. `lead_in` is the latest that was heard: see [`Soft::is_lead_in`].
    fn receiver(&self, flow: &Flow, lead_in: Option<&Soft>) -> Box<dyn BlockReceiver>;
}

/// A way of sending new blocks: an MCS, with or without FEC, and a size of block.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Format {
    pub(crate) mcs: usize,
    pub(crate) fec: bool,
    /// The units of a block.
    pub(crate) units: usize,
    /// The SNR at which about nine of the scheme's longest blocks in ten arrive in white noise.
    pub(crate) threshold_db: f32,
    /// The air time of one more block.
    pub(crate) seconds: f32,
    /// That time as a share of the time of the scheme's longest block.
    pub(crate) share: f32,
}

/// What one burst may send.
pub(crate) struct Grant<'a> {
    pub(crate) nack: &'a Nack,
    /// A byte that both stations derive from the NACK, to show which one a burst answers.
    pub(crate) echo: u8,
    /// The [`super::HeardPacket::mcs`] of the NACK.
    pub(crate) mcs: usize,
    /// One of [`LinkFraming::formats`], and the most blocks to risk in it.
    pub(crate) format: Option<(&'a Format, usize)>,
}

/// How a flow stands when its receiver makes a NACK.
pub(crate) struct Outlook {
    /// The bytes of which nothing is kept, and the bits of information that failed blocks lack.
    pub(crate) missing_bytes: usize,
    pub(crate) deficit_bits: f32,
    /// The [`super::HeardPacket::mcs`] of the sender's latest packet, and the SNR of its latest few.
    pub(crate) mcs: usize,
    pub(crate) snr_db: Option<f32>,
    /// What one more round would take, without its blocks.
    pub(crate) round: Duration,
}

/// A burst's packets, and the blocks in them.
#[derive(Default)]
pub(crate) struct BlockBurst {
    pub(crate) packets: Vec<Packet>,
    pub(crate) blocks: Vec<Block>,
}

/// Finds one flow's blocks in what a station hears, and hands them to a [`Combiner`].
pub(crate) trait BlockReceiver: Send {
    fn coding(&self) -> Coding;

    /// Takes a whole packet, which `repaired` says needed a repair. If it was this flow's, says
    /// whether the sender's burst is over.
    fn hear_packet(&mut self, bytes: &[u8], repaired: bool, to: &mut dyn Combiner) -> Option<bool>;

    /// Takes soft values, and says whether they ended the sender's burst.
    fn hear_soft(&mut self, soft: &Soft, to: &mut dyn Combiner) -> bool;

    /// Whether the burst's end may never be heard, so that a quiet channel has to stand for it.
    fn may_end_short(&self) -> bool {
        false
    }

    /// Nothing more of the burst will come.
    fn flush(&mut self, _to: &mut dyn Combiner) {}

    /// The next NACK's [`Nack::modulation`], where the receiver chooses one. The advice, the
    /// information and the coding are asked for after this.
    fn choose_modulation(&mut self, _outlook: &Outlook) -> Option<u8> {
        None
    }

    /// The next NACK's [`Nack::advice`], if the mode has a better measure of the channel than the
    /// mean SNR of its packets. With [`LinkFraming::formats`] it is a [`Nack::snr_advice`].
    fn advise(&mut self, _flow: &Flow) -> Option<u8> {
        None
    }

    /// The information that the next burst is expected to carry in each bit of a codeword, from
    /// 0 to 1, by the measure of the [`Increments`].
    fn information(&self) -> f32 {
        1.0
    }

    /// The scheme for an answer, if that does not follow from the mean SNR. `losses` rises from 0
    /// to 4 while answers get lost.
    fn answer_mcs(&self, _losses: u8) -> Option<usize> {
        None
    }

    /// This NACK is being sent, with this [`Grant::echo`].
    fn expect(&mut self, _flow: &Flow, _nack: &Nack, _echo: u8) {}
}

/// The receiving end of hybrid ARQ, as a mode sees it. A mode may have to try several places in
/// its stream, so decoding is apart from accepting. Soft values are ln(P(1) / P(0)).
pub(crate) trait Combiner {
    fn flow(&self) -> &Flow;

    /// The block's data, if these soft values give it, alone or with those kept from before.
    fn decode(&self, block: &Block, llr: &[f32], guesses: usize) -> Option<Mended>;

    /// Takes a block that has passed its check.
    fn accept(&mut self, units: &Range<usize>, decoded: &Mended);

    /// Keeps the soft values of a version that did not give its block.
    fn keep(&mut self, block: &Block, llr: &[f32]);

    /// Drops the soft values that are kept of these units.
    fn discard(&mut self, units: &Range<usize>);

    /// The units of the block with this number, if soft values of it are kept.
    fn kept_units(&self, number: usize) -> Option<Range<usize>>;

    /// Accepts the block or else keeps its soft values, and says whether it was accepted.
    fn combine(&mut self, block: &Block, llr: &[f32]) -> bool {
        let decoded = self.decode(block, llr, GUESSES);
        match &decoded {
            Some(decoded) => self.accept(&block.units, decoded),
            None => self.keep(block, llr),
        }
        decoded.is_some()
    }
}

/// A flow's code, and how its parity is best asked for.
#[derive(Clone, Copy)]
pub(crate) struct Coding {
    pub(crate) code: &'static dyn BlockCode,
    pub(crate) increments: Increments,
    /// Whether a block for which no more parity is worth asking is asked for by its first version,
    /// and so comes again at the same length. If not, it is reported as missing.
    pub(crate) repeats_by_version: bool,
}

/// How much more parity a failed block asks for.
#[derive(Clone, Copy)]
pub(crate) enum Increments {
    /// As much as brings the information heard to `margin` times the bits of level 1. `measure`
    /// gives the mean information in a soft value, from 0 to 1.
    ByInformation { measure: fn(&[f32]) -> f32, margin: f32 },
    /// As much as the block lacks, for a code with many fine levels up to `top`. `deficit` gives the
    /// bits of information that the soft values of so many bytes lack, and `spare` is the share of
    /// the block's bits to ask for beyond that. A version has at most `most_bits`, and more follow if
    /// that is not enough.
    ByDeficit { deficit: fn(&[f32], usize) -> f32, spare: f32, top: u8, most_bits: usize },
    /// The next of these levels: `early` while several rounds will follow anyway, and else `late`.
    Steps { early: &'static [u8], late: &'static [u8] },
}

/// A rate-compatible code: every level of its codeword starts with the level below.
pub(crate) trait BlockCode: Send + Sync {
    /// Where a version lies, in bits, in the codeword of `length` bytes of data.
    fn span(&self, length: usize, version: Version) -> Range<usize>;

    /// Finds `length` bytes of data, whose check has this [`Flow::mask`], in the soft values of the
    /// start of their codeword. At most about `guesses` words are held against the check.
    fn decode(&self, llr: &[f32], length: usize, mask: u32, guesses: usize) -> Option<Mended>;

    /// Whether these soft values say too little to be worth keeping.
    fn is_erased(&self, llr: &[f32]) -> bool;
}

impl BlockCode for Code {
    fn span(&self, length: usize, version: Version) -> Range<usize> {
        Code::span(*self, length, version.after, version.through)
    }

    fn decode(&self, llr: &[f32], length: usize, mask: u32, guesses: usize) -> Option<Mended> {
        Code::decode(*self, llr, length, mask, guesses)
    }

    fn is_erased(&self, llr: &[f32]) -> bool {
        Code::is_erased(*self, llr)
    }
}

impl Block {
    /// Where it lies in its codeword, in bits.
    pub(crate) fn span(&self, code: &dyn BlockCode, flow: &Flow) -> Range<usize> {
        code.span(flow.bytes(&self.units).len(), self.version)
    }

    /// Its bits, where `data` is all of the flow's.
    pub(crate) fn encode(&self, code: Code, flow: &Flow, data: &[u8]) -> Vec<bool> {
        let Version { after, through } = self.version;
        code.encode(&data[flow.bytes(&self.units)], flow.mask(&self.units), after, through)
    }
}

/// The largest count up to `limit` that fits, where all below one that fits do too. It is an
/// exponential search, which tries no count above twice the result.
pub(crate) fn most_that_fit(limit: usize, fits: impl Fn(usize) -> bool) -> usize {
    let (mut good, mut bad) = (0, limit + 1);
    while good + 1 < bad {
        let count = (2 * good + 1).min(if bad > limit { limit } else { good.midpoint(bad) });
        if fits(count) { good = count } else { bad = count }
    }
    good
}
