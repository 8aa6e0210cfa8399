//! The parameters that version 2.2 negotiates in XID frames.
//!
//! ```text
//! 82 | 80 | length: 2 | then for each parameter: identifier | length | value, high byte first
//! ```

use super::wire::Modulus;

const HEADER: [u8; 2] = [0x82, 0x80];
const CLASSES: u8 = 2;
const FUNCTIONS: u8 = 3;
const INFORMATION_BITS: u8 = 6;
const WINDOW: u8 = 8;

const BALANCED_HALF_DUPLEX: u32 = 0x2100;
/// Extended addresses, TEST, a 16-bit FCS and synchronous transmission, which every station has.
const ALWAYS: u32 = 0x80_a002;
const REJ: u32 = 0x02_0000;
const SREJ: u32 = 0x04_0000;
const MULTIPLE_SREJ: u32 = 0x00_0020;
const MODULO_8: u32 = 0x00_0400;
const MODULO_128: u32 = 0x00_0800;

/// How lost frames are asked for, from the least able.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reject {
    GoBackN,
    Selective,
    /// One SREJ frame lists several.
    Multiple,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Parameters {
    pub(super) reject: Reject,
    /// N1: the most bytes of information in a frame.
    pub(super) longest_information: usize,
    /// k: the most frames that may be unacknowledged.
    pub(super) window: usize,
    /// Whether the peer has sent XID. Until then it may not know SREJ: Linux takes SABME, and
    /// ignores both.
    pub(super) is_negotiated: bool,
}

impl Parameters {
    /// What holds until something else is negotiated.
    pub(super) fn standard(modulus: Modulus) -> Self {
        let (reject, window) = match modulus {
            Modulus::Basic => (Reject::GoBackN, 7),
            Modulus::Extended => (Reject::Selective, 32),
        };
        Self { reject, longest_information: 256, window, is_negotiated: false }
    }

    /// The most that we can do. Modulo 8 has too few numbers for selective reject with a full window.
    pub(super) fn offer(modulus: Modulus) -> Self {
        let reject = if modulus == Modulus::Extended { Reject::Multiple } else { Reject::GoBackN };
        Self { reject, ..Self::standard(modulus) }
    }

    /// What both we and the sender of this information field can do. `None` if it is malformed.
    /// A parameter that is left out keeps its value, and an empty one goes back to the standard's.
    pub(super) fn agree(self, information: &[u8], modulus: Modulus) -> Option<Self> {
        let (standard, offer) = (Self::standard(modulus), Self::offer(modulus));
        let mut agreed = Self { is_negotiated: true, ..self };
        if information.is_empty() {
            return Some(agreed);
        }
        let (length, rest) = information.strip_prefix(&HEADER)?.split_first_chunk()?;
        let mut rest = rest.get(..usize::from(u16::from_be_bytes(*length)))?;
        if rest.is_empty() {
            return Some(Self { is_negotiated: true, ..standard });
        }
        while let Some((&[identifier, length], tail)) = rest.split_first_chunk() {
            let (value, tail) = tail.split_at_checked(length.into())?;
            let value = value.iter().fold(0u32, |value, &byte| value << 8 | u32::from(byte));
            match identifier {
                FUNCTIONS if value & MULTIPLE_SREJ != 0 => agreed.reject = offer.reject,
                FUNCTIONS if value & SREJ != 0 || length == 0 => agreed.reject = standard.reject,
                FUNCTIONS => agreed.reject = Reject::GoBackN,
                INFORMATION_BITS if length == 0 => {
                    agreed.longest_information = standard.longest_information;
                }
                WINDOW if length == 0 => agreed.window = standard.window,
                // A first segment needs room for its header and a byte.
                INFORMATION_BITS => {
                    agreed.longest_information =
                        (value as usize / 8).clamp(3, offer.longest_information);
                }
                WINDOW => agreed.window = (value as usize).clamp(1, offer.window),
                _ => {}
            }
            rest = tail;
        }
        Some(agreed)
    }

    /// A command names every way of rejecting that we have, and a response the one that is chosen.
    /// The standard wants the bit of REJ or of SREJ in either.
    pub(super) fn emit(&self, modulus: Modulus, is_command: bool) -> Vec<u8> {
        let ways = [REJ, SREJ, MULTIPLE_SREJ];
        let best = self.reject as usize;
        let reject: u32 = ways[if is_command { 0 } else { best.min(1) }..=best].iter().sum();
        let modulo = if modulus == Modulus::Extended { MODULO_128 } else { MODULO_8 };
        let mut fields = Vec::new();
        for (identifier, length, value) in [
            (CLASSES, 2, BALANCED_HALF_DUPLEX),
            (FUNCTIONS, 3, ALWAYS | reject | modulo),
            (INFORMATION_BITS, 2, 8 * self.longest_information as u32),
            (WINDOW, 1, self.window as u32),
        ] {
            fields.extend([identifier, length]);
            fields.extend(&value.to_be_bytes()[4 - usize::from(length)..]);
        }
        [&HEADER[..], &(fields.len() as u16).to_be_bytes(), &fields].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const STANDARD: Parameters = Parameters {
        reject: Reject::Selective,
        longest_information: 256,
        window: 32,
        is_negotiated: true,
    };
    const LESSER: Parameters = Parameters { longest_information: 128, window: 2, ..STANDARD };

    #[test]
    fn a_lesser_peer_sets_the_limits() {
        let theirs = b"\x82\x80\x00\x17\x02\x02\x21\x00\x03\x03\x86\xa8\x02\x06\x02\x04\x00\
            \x08\x01\x02\x09\x02\x10\x00\x0a\x01\x03";
        assert_eq!(STANDARD.agree(theirs, Modulus::Extended), Some(LESSER));
        assert_eq!(STANDARD.agree(&theirs[..20], Modulus::Extended), None);
    }

    #[test]
    fn a_missing_parameter_stays_and_an_empty_one_is_the_standards() {
        let agreed = |information: &[u8]| LESSER.agree(information, Modulus::Extended).unwrap();
        assert_eq!(agreed(b"\x82\x80\x00\x03\x08\x01\x05"), Parameters { window: 5, ..LESSER });
        assert_eq!(agreed(b"\x82\x80\x00\x06\x03\x00\x06\x00\x08\x00"), STANDARD);
        assert_eq!(agreed(b"\x82\x80\x00\x00"), STANDARD);
    }

    #[test]
    fn a_response_that_chooses_lists_names_srej_too() {
        let response = Parameters::offer(Modulus::Extended).emit(Modulus::Extended, false);
        assert_eq!(response[8..13], [FUNCTIONS, 3, 0x84, 0xa8, 0x22]);
    }

    proptest! {
        #[test]
        fn parameters_round_trip(
            way in 0..3usize, longest_information in 3..=256usize, window in 1..=32usize, command: bool,
        ) {
            let reject = [Reject::GoBackN, Reject::Selective, Reject::Multiple][way];
            let parameters = Parameters { reject, longest_information, window, ..STANDARD };
            let bytes = parameters.emit(Modulus::Extended, command);
            prop_assert_eq!(STANDARD.agree(&bytes, Modulus::Extended), Some(parameters));
        }
    }
}
