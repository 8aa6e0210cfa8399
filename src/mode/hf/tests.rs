use super::code::{Blocks, decode_packet, deficit, level_bits};
use super::wire::{Batch, Content, Run, Tag};
use super::*;
use crate::dsp::{Rng, information};
use crate::frame::burst::bytes;
use crate::mode::bearer::{BlockCode, Flow, Grant, Nack, Version, Want};
use crate::mode::{Decoded, Receiver, Transmitter};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// What coherent BPSK makes of these bits.
fn soft_bits(bits: &[bool], es_n0_db: f32, rng: &mut Rng) -> Vec<f32> {
    let mean = 4.0 * 10f32.powf(es_n0_db / 10.0);
    let soft = |&bit| if bit { mean } else { -mean } + (2.0 * mean).sqrt() * rng.gaussian();
    bits.iter().map(soft).collect()
}

#[test]
fn the_examples_of_the_specification_hold() {
    let hex = |bits: &[bool]| String::from_iter(bytes(bits).iter().map(|it| format!("{it:02x}")));
    let block = Blocks::encode(b"Hi", 0x12_3456, Version::whole(28));
    let expected =
        "00000000000000000000000003456f9c4af5680f557cde829301309948d91324e1edf6731c26942eaaab";
    assert_eq!(hex(&block), expected);
    let poll = Tag { reply: 13, content: Content::Short(vec![0x9a, 0x12, 0x34]) };
    assert_eq!(poll.emit(), 0x6b_9a12_3400_0000);
    let run = Run { protocol: 0x90, last: true, echo: 0x9f, level: 28, fresh: 300, damaged: 2 };
    assert_eq!(Tag { reply: 13, content: Content::Run(run) }.emit(), 0x767_3e70_4b02);
}

#[test]
fn a_failed_block_lacks_what_its_deficit_says() {
    let mut rng = Rng::new(1);
    for (es_n0_db, first) in [(-7.0, 40), (-3.0, 10), (0.0, 1)] {
        let data = rng.bytes(512);
        let llr = soft_bits(&Blocks::encode(&data, 7, Version::whole(100)), es_n0_db, &mut rng);
        let (heard, per_bit) = (level_bits(512, first), information(&llr) / llr.len() as f32);
        let more = deficit(&llr[..heard], 512) / per_bit;
        let decodes = |share: f32| {
            let end = ((heard as f32 + more) * share) as usize;
            Blocks.decode(&llr[..end], 512, 7, 0).is_some_and(|block| block.data == data)
        };
        assert!(more > 0.0 && decodes(1.04) && !decodes(0.9), "at {es_n0_db} dB");
        assert_eq!(Blocks.decode(&llr, 512, 8, 0), None, "another block's mask");
    }
}

#[test]
fn what_either_mode_encodes_the_other_decodes() {
    let payload = Rng::new(1).bytes(260);
    for (sent, heard, rate) in [("hf2300", "hf500", 8000), ("hf500", "hf2300", 11_025)] {
        let transmitter = Transmitter::new(sent.parse().unwrap(), &TransmitOptions::new(rate));
        let audio = Vec::from_iter(transmitter.unwrap().transmit(&[&payload]).unwrap());
        let mut receiver =
            Receiver::new(heard.parse().unwrap(), &ReceiveOptions::new(rate)).unwrap();
        let decoded = [receiver.push(&audio), receiver.finish()].concat();
        let frames = decoded.into_iter().filter_map(|decoded| match decoded {
            Decoded::Frame(frame) => Some(frame.bytes),
            Decoded::Text { .. } => None,
        });
        assert_eq!(Vec::from_iter(frames), [&payload[..255], &payload[255..]]);
    }
}

#[test]
fn a_signal_is_found_once_at_any_centre_unless_one_is_given() {
    for (mode, centre_hz, rate) in
        [("hf500", 620.0, 8000), ("hf500", 1590.0, 8000), ("hf2300", 1750.0, 11_025)]
    {
        let (mode, mut rng) = (mode.parse().unwrap(), Rng::new(1));
        let options = TransmitOptions { centre_hz: Some(centre_hz), ..TransmitOptions::new(rate) };
        let burst = Transmitter::new(mode, &options).unwrap().transmit(&[b"CQ de N0CALL"]).unwrap();
        let audio = std::iter::repeat_n(0.0, rate as usize).chain(burst);
        let audio = Vec::from_iter(audio.map(|x| x + 0.1 * rng.gaussian()));
        let hear = |given_hz, piece| {
            let options = ReceiveOptions { centre_hz: given_hz, ..ReceiveOptions::new(rate) };
            let mut receiver = Receiver::new(mode, &options).unwrap();
            let decoded = Vec::from_iter(audio.chunks(piece).flat_map(|it| receiver.push(it)));
            [decoded, receiver.finish()].concat()
        };
        let [Decoded::Frame(frame)] = &hear(None, 333)[..] else { panic!("at {centre_hz} Hz") };
        assert_eq!(frame.bytes, b"CQ de N0CALL");
        assert!(
            (f64::from(frame.centre_hz) - centre_hz).abs() < 2.0 && (frame.time - 1.0).abs() < 0.01
        );
        assert_eq!(hear(Some(1500.0), audio.len()).is_empty(), centre_hz != 1590.0);
    }
}

#[test]
fn packets_and_identifications_show_the_snr_of_a_strong_channel() {
    let mut modem = transceiver(Width::Wide, &LinkOptions::new(8000)).unwrap();
    let (call, mut rng) = ("N0CALL".parse().unwrap(), Rng::new(1));
    let packet = |length| Packet::new(Envelope::direct(&call, &call), 10, vec![0x9a; length]);
    let burst = Burst { identify: Some(call.clone()), ..Burst::of(vec![packet(3), packet(20)]) };
    let audio = Vec::from_iter(modem.modulate(&burst).unwrap());
    let keyed = Vec::from_iter(audio.iter().filter(|&&x| x != 0.0).map(|x| x * x));
    // 25 dB over the three quarters of the noise that lie within 3 kHz.
    let sigma = (keyed.iter().sum::<f32>() / keyed.len() as f32 / 316.0 / 0.75).sqrt();
    let noisy = audio.iter().chain(&[0.0; 800]).map(|x| x + sigma * rng.gaussian());
    let mut heard = Vec::new();
    modem.receive(&Vec::from_iter(noisy), &mut heard);
    let shown = Vec::from_iter(heard.iter().filter_map(|heard| match heard {
        crate::mode::bearer::Heard::Packet(packet) => packet.shown_snr_db(),
        crate::mode::bearer::Heard::Identification { snr_db, .. } => *snr_db,
        crate::mode::bearer::Heard::Frame(frame) => Some(frame.snr_db),
        _ => None,
    }));
    assert!(shown.len() == 6 && shown.iter().all(|it| (it - 25.0).abs() < 2.0), "{shown:?}");
}

#[test]
fn a_txdelay_set_later_leads_each_burst_and_counts_in_its_air_time() {
    let mut modem = transceiver(Width::Wide, &LinkOptions::new(8000)).unwrap();
    let (bearer, call) = (modem.bearer(), "N0CALL".parse().unwrap());
    let burst = Burst::of(vec![Packet::new(Envelope::direct(&call, &call), 15, vec![0x9a; 3])]);
    let (plain, lead) = (bearer.air_time(&burst), std::time::Duration::from_millis(400));
    modem.set_preamble(lead);
    assert_eq!(bearer.air_time(&burst), plain + lead);
    let first_sound = modem.modulate(&burst).unwrap().position(|sample| sample != 0.0);
    assert_eq!(first_sound, Some(3200));
}

#[test]
fn a_burst_lasts_its_air_time_and_one_that_does_not_fit_is_refused() {
    let mut modem = transceiver(Width::Wide, &LinkOptions::new(8000)).unwrap();
    let (bearer, call) = (modem.bearer(), "N0CALL".parse().unwrap());
    assert!(bearer.schemes().is_sorted_by(|a, b| a.threshold_db <= b.threshold_db));
    let packet = |mcs, length| Packet::new(Envelope::direct(&call, &call), mcs, vec![0x9a; length]);
    let packets = vec![packet(15, 3), packet(14, 50), packet(14, 50), packet(10, 7)];
    let burst = Burst { identify: Some(call.clone()), ..Burst::of(packets) };
    let seconds = modem.modulate(&burst).unwrap().count() as f64 / 8000.0;
    assert!((seconds - bearer.air_time(&burst).as_secs_f64()).abs() < 0.04, "{seconds} s");
    assert!(modem.modulate(&Burst::of(vec![packet(0, 39)])).is_err());
}

#[test]
fn a_slow_head_gives_way_to_parity_that_needs_the_whole_burst() {
    let bearer = transceiver(Width::Narrow, &LinkOptions::new(8000)).unwrap().bearer();
    let (from, to) = ("N0CALL".parse().unwrap(), "N1CALL".parse().unwrap());
    let (identity, grid) = (Vec::new(), code::GRID);
    let flow = Flow { from, to, protocol: 0x90, tag: 1, identity, size: 256, grid };
    // This parity takes 9.2 s, and the slowest head 6.9 s.
    let wants = vec![Want { units: 0..16, version: Some(Version { after: 1, through: 60 }) }];
    let nack = Nack { advice: 200, modulation: Some(3), wants, rest: Some(16) };
    let grant = Grant { nack: &nack, echo: 0, mcs: 0, format: None };
    for (seconds, blocks, is_as_asked) in [(20, 1, true), (10, 1, false), (9, 0, false)] {
        let longest = std::time::Duration::from_secs(seconds);
        let burst = bearer.clone().link_framing(longest).burst(&flow, &[7; 256], &grant);
        assert_eq!(burst.blocks.len(), blocks, "in {seconds} s");
        assert_eq!(burst.packets.iter().any(|packet| packet.mcs == 0), is_as_asked);
        assert!(bearer.air_time(&Burst::of(burst.packets)) <= longest);
    }
}

#[test]
fn a_runs_packet_names_its_modulation() {
    let bearer = transceiver(Width::Wide, &LinkOptions::new(8000)).unwrap().bearer();
    let framing = bearer.link_framing(std::time::Duration::from_secs(60));
    let run = Run { protocol: 0x90, last: true, echo: 0, level: 1, fresh: 1, damaged: 0 };
    for (id, name) in [(1, "QPSK"), (5, "16-QAM"), (18, "64-QAM"), (22, "256-QAM")] {
        let packet = run.packet(crate::modem::ofdm::Scheme::from_id(id).unwrap());
        assert_eq!(framing.modulation_of(&packet).as_deref(), Some(name));
    }
    assert_eq!(framing.modulation_of(b"hello"), None);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::with_cases(48) })]

    #[test]
    fn a_head_that_parses_says_the_same_again(tag in 0..1u64 << 56, has_body: bool) {
        if let Some(parsed) = Tag::parse(tag >> (12 * u32::from(has_body)), has_body) {
            prop_assert_eq!(Tag::parse(parsed.emit(), has_body), Some(parsed));
        }
    }

    #[test]
    fn packets_cross_in_a_body_of_any_size(seed: u64, length in 7..90usize, count in 1..4usize, spare in 0..3000usize) {
        let mut rng = Rng::new(seed);
        let packets = Vec::from_iter((0..count).map(|_| rng.bytes(length)));
        let batch = Batch::of(&packets);
        let llr = soft_bits(&batch.encode(&packets, count * 12 * (length + 3) + spare), 8.0, &mut rng);
        prop_assert_eq!(batch.decode(&llr), Vec::from_iter(packets.into_iter().map(Some)));
        prop_assert_eq!(decode_packet(&soft_bits(&[true; 900], -9.0, &mut rng), length), None);
    }

    #[test]
    fn a_run_covers_the_first_missing_units_once_in_even_blocks(gaps in prop::collection::vec(1..400usize, 1..5), fresh in 0..900usize) {
        let wants = Vec::from_iter(gaps.iter().zip(0..).map(|(gap, i)| Want { units: 500 * i..500 * i + gap, version: None }));
        let run = Run { protocol: 0x90, last: true, echo: 0, level: 9, fresh, damaged: 1 };
        let blocks = schedule::schedule(&run, &wants);
        let wanted = wants.iter().flat_map(|want| want.units.clone()).take(fresh);
        prop_assert!(blocks.iter().flat_map(|block| block.units.clone()).eq(wanted));
        prop_assert!(blocks.iter().all(|block| (1..=128).contains(&block.units.len())));
    }

    #[test]
    fn no_head_or_body_panics(data in prop::collection::vec(any::<u8>(), 0..2000)) {
        fuzz(&data);
    }
}
