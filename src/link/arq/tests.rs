//! The core without a protocol around it. Whole transfers are tested in `sim::transfer`.

use super::harq::Harq;
use super::*;
use crate::dsp::Rng;
use crate::frame::burst::{Code, cutoff_rate, noisiness, soft_bits};
use crate::link::{Context, Time};
use crate::mode::bearer::fields::Fields;
use crate::mode::bearer::tests::flow;
use crate::mode::bearer::{Bearer, Block, Coding, Combiner, Grid, HeardPacket};
use crate::mode::bearer::{Increments, Nack, Version};
use crate::mode::{datac, packet_link};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

impl Buffer for Vec<Option<u8>> {
    fn gaps(&self, within: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        let mut at = within.start;
        self[within].chunk_by(|a, b| a.is_some() == b.is_some()).filter_map(move |run| {
            at += run.len();
            run[0].is_none().then_some(at - run.len()..at)
        })
    }

    fn held_bytes(&self) -> usize {
        self.iter().flatten().count()
    }

    fn insert(&mut self, start: usize, data: &[u8], _: bool) {
        self[start..].iter_mut().zip(data).for_each(|(place, &byte)| *place = Some(byte));
    }
}

fn endpoint(bearer: Arc<dyn Bearer>) -> Endpoint {
    let (longest_burst, turnaround) = (Duration::from_secs(60), Duration::from_secs(1));
    Endpoint::new(Context { call: "N0CALL".parse().unwrap(), bearer, longest_burst, turnaround })
}

/// The parity bits that one block of 128 bytes asks for at this Es/N0 until it decodes, and in how
/// many rounds.
fn parity_needed(es_n0_db: f32, seed: u64) -> (usize, usize) {
    let (mut rng, flow) = (Rng::new(seed), flow(128, Grid { unit: 128, doublings: 0 }));
    let (data, measure) = (rng.bytes(128), |llr: &[f32]| cutoff_rate(noisiness(llr)));
    let increments = Increments::ByInformation { measure, margin: 1.04 };
    let coding = Coding { code: &Code::Bits, increments, repeats_by_version: true };
    let mut harq = Harq::new(flow.clone(), vec![None; 128], coding);
    let (mut version, mut bits) = (Version::whole(1), 0);
    for round in 0..9 {
        let block = Block { units: 0..1, version };
        let llr = soft_bits(&block.encode(Code::Bits, &flow, &data), es_n0_db, &mut rng);
        bits += if round == 0 { 0 } else { llr.len() };
        if harq.combine(&block, &llr) {
            assert!(harq.buffer.iter().flatten().eq(&data));
            return (bits, round);
        }
        version = harq.nack(measure(&llr), 1).wants[0].version.unwrap();
    }
    panic!("it never decoded");
}

#[test]
fn a_failed_block_asks_for_as_much_parity_as_it_lacks() {
    let total = |es_n0_db| {
        let runs = (0..8).map(|seed| parity_needed(es_n0_db, seed));
        runs.fold((0, 0), |sum, run| (sum.0 + run.0, sum.1 + run.1))
    };
    let ((mild_bits, mild_rounds), (bad_bits, bad_rounds)) = (total(3.5), total(1.5));
    assert!(0 < mild_bits && 3 * mild_bits < 2 * bad_bits, "{mild_bits} and {bad_bits}");
    assert!(bad_bits < 8 * 8 * 128, "{bad_bits} bits are more than repeats");
    assert!(mild_rounds.max(bad_rounds) <= 12, "{mild_rounds} and {bad_rounds}");
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::with_cases(24) })]

    #[test]
    fn a_flow_of_any_protocol_crosses_whatever_is_lost(seed: u64, size in 1..3000usize, loss in 0.0..0.5, padded: bool) {
        let endpoint = endpoint(if padded { datac::bearer(None) } else { packet_link::tnc_bearer(1200, None) });
        let mut flow = flow(size, endpoint.framing.grid(0xc0, 512, None));
        flow.protocol = 0xc0;
        let mut rng = Rng::new(seed);
        let data = rng.bytes(size);
        let mut sender = Sender::new(&endpoint, flow.clone());
        let mut receiver = Receiver::new(&endpoint, flow, vec![None; size], None, Time::ZERO);
        for _ in 0..200 {
            let report = receiver.report(&endpoint, |nack| {
                let mut bytes = vec![u8::from(nack.rest.is_some())];
                nack.emit(&mut bytes);
                bytes
            });
            let nack = Nack::parse(Fields(&report.bytes[1..]), report.bytes[0] == 1).unwrap();
            prop_assert!(nack.suits(sender.flow()));
            sender.hear_nack(nack, echo(&report.bytes), report.mcs);
            if sender.wanted_units() == 0 {
                break;
            }
            let packets = sender.burst(&endpoint, &data);
            prop_assert!(endpoint.fits(&packets));
            let count = packets.len();
            for (index, packet) in packets.into_iter().enumerate().filter(|_| !rng.chance(loss)) {
                let (mcs, mut bytes) = (packet.mcs, packet.bytes);
                if padded {
                    bytes.resize(endpoint.capacity(mcs), 0);
                }
                let heard = HeardPacket { envelope: None, mcs, bytes, snr_db: None, snr_error_db: 0.0, is_mended: false, doubt: 0.0 };
                prop_assert_eq!(receiver.hear_packet(&heard), Some(index + 1 == count));
            }
        }
        prop_assert!(receiver.is_complete() && receiver.buffer().iter().flatten().eq(&data));
    }
}
