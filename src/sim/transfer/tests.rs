mod urgent;

use super::rough::Rough;
use super::*;
use crate::dsp::Rng;
use crate::frame::burst::{Code, Tail};
use crate::frame::varicode;
use crate::link::{CellState, Command};
use crate::mode::bearer::Packet;
use crate::mode::{Datac, datac, packet_link};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::ops::Range;

type Net = PacketNet<Rough>;

const STATIONS: [&str; 3] = ["OE/N0CALL/P", "VP2E/N1CALL/QRP-15", "N2CALL"];
const FRAMINGS: [&str; 5] = ["bits", "varicode", "ax25", "datac", "datac13"];
const HOURS: Duration = Duration::from_secs(6 * 3600);

fn net(framing: &str, stations: usize, seed: u64) -> Net {
    let (mode, bearer) = match framing {
        "bits" => ("psk31", psk_link::bearer(1, false, false)),
        "varicode" => ("psk31", psk_link::bearer(1, false, true)),
        "ax25" => ("afsk300", packet_link::tnc_bearer(300, None)),
        "datac" => ("datac", datac::bearer(None)),
        _ => ("datac13", datac::bearer(Some(Datac::C13))),
    };
    let code = match framing {
        "bits" => Some(Code::Bits),
        "varicode" => Some(Code::Bytes),
        _ => None,
    };
    let mut rng = Rng::new(seed);
    let station =
        |call: &&str| Settings::new(call.parse().unwrap(), mode.parse().unwrap(), rng.next_u64());
    let stations = STATIONS[..stations].iter().map(station).collect();
    PacketNet::new(bearer.clone(), stations, Rough::new(bearer, code, seed))
}

/// Two stations with their real modems.
fn audio_net(mode: &str, snr_db: f64) -> AudioNet {
    let mode: Mode = mode.parse().unwrap();
    let station = |at: usize| Settings::new(STATIONS[at].parse().unwrap(), mode, at as u64);
    let (stations, options) = (vec![station(0), station(1)], LinkOptions::new(8000));
    AudioNet::new(mode, &options, stations, Conditions::at(snr_db), 1).unwrap()
}

fn file(size: usize) -> Vec<u8> {
    Rng::new(size as u64).bytes(size)
}

fn send(net: &mut Net, from: usize, to: usize, id: u64, size: usize) {
    net.submit(from, job(to, id, size));
}

/// The job of this number: [`file`] of this size.
fn job(to: usize, id: u64, size: usize) -> Job {
    let (to, name) = (STATIONS[to].parse().unwrap(), "a näme".into());
    let work = Work::Transfer { to, name, bytes: file(size).into(), cell: None, compress: false };
    Job { id, nonce: Rng::new(id).next_u64(), work }
}

fn settle(net: &mut Net) {
    assert!(net.run_until(HOURS, Net::is_idle), "never idle");
    assert!(net.nodes.iter().all(|node| node.ledger.progress.is_empty()));
}

fn inbox(net: &Net, station: usize) -> Vec<Vec<u8>> {
    let bytes = |content: &Content| match content {
        Content::File { name, bytes } if name == "a näme" => bytes.clone(),
        other => panic!("{other:?}"),
    };
    net.nodes[station].ledger.inbox.iter().map(|delivery| bytes(&delivery.content)).collect()
}

fn outcome(net: &Net, station: usize, job: u64) -> Outcome {
    net.nodes[station].ledger.outcomes[&job].clone()
}

fn failure(net: &Net, job: u64) -> String {
    let Outcome::Failed(why) = outcome(net, 0, job) else { panic!("it did not fail") };
    why
}

/// Runs until station 1 has job `job` of station 0, and gives the sender's bytes on the air.
fn delivers(net: &mut Net, job: u64, size: usize) -> usize {
    settle(net);
    assert_eq!(outcome(net, 0, job), Outcome::Delivered);
    assert!(inbox(net, 1) == [file(size)]);
    assert!(net.nodes[1].ledger.records.keys().all(|key| !key.contains("cells")));
    net.medium.usage[0].bytes
}

fn run_until_held(net: &mut Net, bytes: u64) {
    let held = |net: &Net| net.nodes[1].ledger.progress.values().any(|shown| shown.done >= bytes);
    assert!(net.run_until(HOURS, held));
}

/// How many packets of this type a station has sent.
fn count(net: &Net, station: usize, types: &[u8]) -> usize {
    let is_one = |(from, packet): &&(usize, Packet)| {
        *from == station && packet.bytes.first().is_some_and(|first| types.contains(first))
    };
    net.medium.sent.iter().filter(is_one).count()
}

#[test]
fn a_file_crosses_in_every_link_framing_even_if_it_is_empty() {
    for (framing, size) in FRAMINGS.into_iter().flat_map(|c| [(c, 0), (c, 2500)]) {
        let mut net = net(framing, 2, 1);
        send(&mut net, 0, 1, 1, size);
        delivers(&mut net, 1, size);
        assert_eq!(count(&net, 0, &[0x9a]), 0, "{framing} needed a poll");
        assert_eq!((count(&net, 1, &[0x9d]), count(&net, 0, &[0x9f])), (1, 1), "{framing}");
    }
}

#[test]
fn the_same_file_sent_twice_arrives_twice() {
    let mut net = net("ax25", 2, 1);
    [1, 2].into_iter().for_each(|job| send(&mut net, 0, 1, job, 300));
    settle(&mut net);
    assert_eq!(inbox(&net, 1), [file(300), file(300)]);
}

#[test]
fn a_transfer_resumes_after_a_restart_an_abort_or_a_lost_link() {
    let upsets: [fn(&mut Net) -> u64; 5] = [
        |net| (net.restart(0), 1).1,
        |net| (net.restart(1), 1).1,
        |net| {
            net.command(0, &Command::Cancel(1));
            settle(net);
            assert_eq!((outcome(net, 0, 1), count(net, 1, &[0x9f])), (Outcome::Cancelled, 1));
            (send(net, 0, 1, 2, 14_000), 2).1
        },
        |net| {
            let key = net.nodes[1].ledger.progress.keys().next().unwrap().clone();
            net.command(1, &Command::Refuse(key));
            settle(net);
            assert!(failure(net, 1).ends_with("refused the file"));
            (send(net, 0, 1, 1, 14_000), 1).1
        },
        |net| {
            net.medium.apart = Some([0, 1]);
            settle(net);
            assert!(failure(net, 1).contains("was lost"));
            net.medium.apart = None;
            net.restart(1);
            (send(net, 0, 1, 2, 14_000), 2).1
        },
    ];
    for (framing, upset) in ["bits", "ax25"].into_iter().flat_map(|c| upsets.map(|u| (c, u))) {
        let mut net = net(framing, 2, 1);
        send(&mut net, 0, 1, 1, 14_000);
        run_until_held(&mut net, 8000);
        let job = upset(&mut net);
        let before = net.medium.usage[0].bytes;
        let after = delivers(&mut net, job, 14_000) - before;
        assert!(after < 7500, "{after} bytes on {framing}");
    }
}

#[test]
fn cancelling_a_job_ends_its_burst_at_once_and_no_other_and_the_receiver_is_told() {
    let mut net = audio_net("psk500", 15.0);
    [1, 2].into_iter().for_each(|id| net.submit(0, job(1, id, 9000)));
    let arriving = |net: &AudioNet| net.nodes[1].ledger.progress.values().any(|p| p.done > 0);
    assert!(net.run_until(HOURS, arriving));
    net.command(0, &Command::Cancel(2));
    assert!(net.nodes[0].engine.is_transmitting());
    net.command(0, &Command::Cancel(1));
    assert!(!net.nodes[0].engine.is_transmitting());
    assert!(net.run_until(Duration::from_secs(30), AudioNet::is_idle));
    assert!(net.nodes[0].ledger.outcomes.values().eq(&[Outcome::Cancelled, Outcome::Cancelled]));
}

#[test]
fn a_wrong_cell_is_found_and_fetched_alone() {
    for framing in ["bits", "ax25", "datac13"] {
        let mut net = net(framing, 2, 1);
        send(&mut net, 0, 1, 1, 9000);
        run_until_held(&mut net, 8000);
        net.nodes[1].ledger.records.values_mut().nth(5).unwrap()[3] ^= 1;
        net.restart(1);
        let before = net.medium.usage[0].bytes;
        let after = delivers(&mut net, 1, 9000) - before;
        assert!(count(&net, 1, &[0x9b]) > 0 && after < 3000, "{after} bytes on {framing}");
    }
}

#[test]
fn success_waits_for_the_disk() {
    let mut net = net("ax25", 2, 1);
    net.nodes[1].ledger.disk_full = true;
    send(&mut net, 0, 1, 1, 2000);
    settle(&mut net);
    assert!(failure(&net, 1).ends_with("could not store the file"));
    net.nodes[1].ledger.disk_full = false;
    let before = net.medium.usage[0].bytes;
    send(&mut net, 0, 1, 2, 2000);
    assert!(delivers(&mut net, 2, 2000) - before < 100);
}

#[test]
fn a_sender_that_missed_the_success_gets_it_without_a_second_transfer() {
    let mut net = net("ax25", 2, 1);
    send(&mut net, 0, 1, 1, 2000);
    assert!(net.run_until(HOURS, |net| !net.nodes[1].ledger.inbox.is_empty()));
    let before = net.medium.usage[0].bytes;
    [1, 0].into_iter().for_each(|station| net.restart(station));
    assert!(delivers(&mut net, 1, 2000) - before < 100);
}

#[test]
fn an_absent_station_fails_its_job_and_holds_up_no_other() {
    let mut net = net("ax25", 2, 1);
    send(&mut net, 0, 2, 1, 10);
    send(&mut net, 0, 1, 2, 20);
    assert!(net.run_until(Duration::from_secs(60), |net| !net.nodes[1].ledger.inbox.is_empty()));
    delivers(&mut net, 2, 20);
    assert_eq!(failure(&net, 1), "N2CALL did not answer");
}

#[test]
fn a_third_station_waits_its_turn_even_if_it_cannot_hear_the_sender() {
    for (framing, apart) in FRAMINGS.into_iter().flat_map(|c| [(c, None), (c, Some([0, 2]))]) {
        let mut net = net(framing, 3, 1);
        net.medium.apart = apart;
        send(&mut net, 0, 1, 1, 3000);
        run_until_held(&mut net, 1);
        send(&mut net, 2, 1, 2, 100);
        settle(&mut net);
        assert!(inbox(&net, 1) == [file(3000), file(100)], "{framing}");
        assert_eq!(count(&net, 0, &[0x9a]), 0, "{framing} was talked over");
    }
}

#[test]
fn a_busy_station_says_so() {
    let mut net = net("ax25", 3, 1);
    send(&mut net, 0, 1, 1, 3000);
    run_until_held(&mut net, 1);
    net.command(0, &Command::Silent(true));
    net.medium.apart = Some([0, 2]);
    net.restart(2);
    send(&mut net, 2, 1, 2, 100);
    let told =
        |net: &Net| net.nodes[2].ledger.progress.values().any(|p| p.stage.contains("is busy"));
    assert!(net.run_until(HOURS, told));
    net.command(0, &Command::Silent(false));
    settle(&mut net);
    assert_eq!(
        [outcome(&net, 0, 1), outcome(&net, 2, 2)],
        [Outcome::Delivered, Outcome::Delivered]
    );
}

#[test]
fn two_stations_that_call_each_other_both_deliver() {
    for (framing, seed) in FRAMINGS.into_iter().zip(1..) {
        let mut net = net(framing, 2, seed);
        send(&mut net, 0, 1, 1, 400);
        send(&mut net, 1, 0, 2, 500);
        delivers(&mut net, 1, 400);
        assert_eq!(inbox(&net, 0), [file(500)]);
    }
}

#[test]
fn damaged_frames_cost_parity_and_not_cells() {
    let mut net = net("ax25", 2, 1);
    send(&mut net, 0, 1, 1, 9000);
    net.medium.damage = 0.3;
    let shown =
        |net: &Net, state| net.nodes[1].ledger.progress.values().any(|p| p.cells.contains(&state));
    assert!(net.run_until(HOURS, |net| shown(net, CellState::Damaged)));
    delivers(&mut net, 1, 9000);
    assert!(count(&net, 0, &[0x98, 0x99]) >= 5);
}

#[test]
fn parity_follows_the_channel_down_and_up() {
    let mut net = net("bits", 2, 1);
    send(&mut net, 0, 1, 1, 12_000);
    let mut bytes_per_byte = |snr_db: f32, from: u64| {
        net.medium.snr_db = snr_db;
        run_until_held(&mut net, from);
        let before = net.medium.usage[0].bytes;
        run_until_held(&mut net, from + 2000);
        (net.medium.usage[0].bytes - before) as f32 / 2000.0
    };
    let costs = [bytes_per_byte(15.0, 1), bytes_per_byte(3.0, 3500), bytes_per_byte(15.0, 9000)];
    assert!(costs[0] < 1.4 && (1.2..2.2).contains(&costs[1]) && costs[2] < 1.4, "{costs:?}");
    assert!(delivers(&mut net, 1, 12_000) < 16_500);
}

#[test]
fn a_pinned_cell_gets_no_more_parity_up_front_than_fits_a_burst() {
    let mut net = net("bits", 2, 1);
    net.medium.snr_db = 1.5;
    let (to, name) = (STATIONS[1].parse().unwrap(), "a näme".into());
    let work =
        Work::Transfer { to, name, bytes: file(900).into(), cell: Some(512), compress: false };
    net.submit(0, Job { id: 1, nonce: 1, work });
    delivers(&mut net, 1, 900);
}

#[test]
fn datac_changes_mcs_with_the_channel() {
    let mut net = net("datac", 2, 1);
    send(&mut net, 0, 1, 1, 60_000);
    let mut modes = Vec::new();
    for snr_db in [5.0, -8.0, -3.0, 5.0] {
        net.medium.snr_db = snr_db;
        net.run_until(Duration::from_secs(250), |_| false);
        let cell = net.medium.sent.iter().rfind(|(_, packet)| packet.bytes[0] == 0x96).unwrap();
        modes.push(datac::bearer(None).schemes()[cell.1.mcs].mode.to_string());
    }
    assert_eq!(modes, ["datac1", "datac4", "datac3", "datac1"]);
}

#[test]
fn a_lost_header_or_a_slip_costs_a_few_cells_and_not_the_burst() {
    type Tamper = fn(&mut Vec<bool>);
    let tampers: [(&str, Tamper, usize); 5] = [
        ("bits", |bits| bits[16..90].fill(false), 550),
        ("bits", |bits| drop(bits.drain(300..302)), 600),
        ("varicode", |bits| bits[16..90].fill(false), 200),
        ("varicode", |bits| drop(bits.drain(300..2500)), 400),
        ("varicode", |bits| drop(bits.splice(300..300, [true, false, false].repeat(90))), 250),
    ];
    for (index, (framing, tamper, most)) in tampers.into_iter().enumerate() {
        let cost = |tampered: bool| {
            let (mut net, mut once) = (net(framing, 2, 1), tampered);
            net.medium.tamper = Box::new(move |packet, bits| {
                if packet.tail.is_some() && std::mem::take(&mut once) {
                    tamper(bits);
                }
            });
            send(&mut net, 0, 1, 1, 2000);
            delivers(&mut net, 1, 2000)
        };
        let extra = cost(true) - cost(false);
        assert!(extra < most, "{extra} bytes in case {index}");
    }
}

/// What it costs the sender if these bytes of its first run, header included, are wrong.
fn cost_of_wrong_bytes(wrong: Range<usize>) -> usize {
    let cost = |mut wrong: Range<usize>| {
        let mut net = net("varicode", 2, 1);
        net.medium.tamper = Box::new(move |packet, bits| {
            let Some(Tail::Characters(cells)) = &packet.tail else { return };
            let Tail::Characters(header) = Code::Bytes.frame(packet.mcs, &packet.bytes) else {
                return;
            };
            let mut bytes = [&header[..], cells].concat();
            bytes[std::mem::take(&mut wrong)].iter_mut().for_each(|byte| *byte ^= 0x55);
            *bits = [vec![false; 16], varicode::encode(&bytes)].concat();
        });
        let (to, name) = (STATIONS[1].parse().unwrap(), "a näme".into());
        let work =
            Work::Transfer { to, name, bytes: file(2000).into(), cell: Some(64), compress: false };
        net.submit(0, Job { id: 1, nonce: 1, work });
        delivers(&mut net, 1, 2000)
    };
    cost(wrong) - cost(0..0)
}

#[test]
fn a_burst_of_errors_on_a_header_costs_parity_and_a_short_poll() {
    // The header has 10 bytes, so 3 of the first cell's are wrong. Its repeat alone would be 67.
    let extra = cost_of_wrong_bytes(0..13);
    assert!((1..50).contains(&extra), "{extra} bytes");
}

fn scenario(mode: &str, path: Path, bytes: Vec<u8>, seed: u64) -> Scenario {
    let (mode, name) = (mode.parse().unwrap(), "a-file-name.txt".into());
    Scenario {
        mode,
        path,
        name,
        bytes: bytes.into(),
        cell: None,
        compress: false,
        limit: HOURS,
        seed,
    }
}

#[test]
fn overhead_is_within_the_papers_table_4() {
    let text =
        Vec::from_iter(b"as much text as the paper sends. ".iter().copied().cycle().take(5961));
    for (cell, interval, paper) in
        [(16, 100, 35.6), (32, 150, 19.9), (64, 300, 9.4), (128, 600, 13.1), (256, 1000, 15.6)]
    {
        let on_air = |seed| {
            let path = Path::ByteErrors(1.0 / f64::from(interval));
            let scenario =
                Scenario { cell: Some(cell), ..scenario("psk31", path, text.clone(), seed) };
            let summary = scenario.run(|_, _| {}).unwrap();
            assert!(summary.copy.as_ref() == Some(&text));
            summary.usage[0].bytes
        };
        let percent = 100.0 * ((1..=10).map(on_air).sum::<usize>() as f64 / 59_610.0 - 1.0);
        assert!(percent <= paper, "{percent}% in cells of {cell}");
    }
}

#[test]
fn a_file_crosses_through_the_real_modems() {
    for (mode, snr_db, varicode) in
        [("psk500", -2.0, false), ("psk500", 4.0, true), ("afsk1200", 9.0, false)]
    {
        let conditions = Conditions { offset_hz: 15.0, ..Conditions::at(snr_db) };
        let scenario = scenario(mode, Path::Audio { conditions, varicode }, file(600), 1);
        let summary = scenario.run(|_, _| {}).unwrap();
        assert_eq!((summary.outcome, summary.copy), (Some(Outcome::Delivered), Some(file(600))));
    }
}

#[test]
fn packets_go_as_fx25_on_a_weak_channel_and_plain_on_a_strong_one() {
    // For each cell and report, whether it asked for FEC.
    let wishes = |snr_db: f64| {
        let mut net = audio_net("afsk1200", snr_db);
        net.submit(0, job(1, 1, 900));
        let mut sent = Vec::new();
        while net.nodes[1].ledger.inbox.is_empty() {
            assert!(net.now < Duration::from_secs(120), "not delivered at {snr_db} dB");
            net.step();
            let bursts = net.nodes.iter().flat_map(|node| &node.started);
            sent.extend(
                bursts.flat_map(|burst| &burst.packets).map(|it| (it.bytes[0] & !1, it.fec)),
            );
        }
        [0x96, 0x92]
            .map(|kind| Vec::from_iter(sent.iter().filter(|it| it.0 == kind).map(|it| it.1)))
    };
    for (snr_db, fec) in [(1.0, true), (15.0, false)] {
        for kind in wishes(snr_db) {
            assert!(
                !kind.is_empty() && kind.iter().all(|&it| it == fec),
                "{kind:?} at {snr_db} dB"
            );
        }
    }
}

#[test]
fn a_call_asks_for_fec_from_its_first_retry() {
    let mut net = net("ax25", 2, 1);
    send(&mut net, 0, 2, 1, 10);
    assert!(net.run_until(HOURS, |net| net.medium.sent.len() == 3));
    assert!(net.medium.sent.iter().map(|(_, packet)| packet.fec).eq([false, true, true]));
}

#[derive(Clone, Debug)]
enum Upset {
    Restart(usize),
    Cancel,
    Refuse,
    DiskFull(bool),
    Apart(bool),
}

fn upset() -> impl Strategy<Value = Upset> {
    prop_oneof![
        6 => (0..2usize).prop_map(Upset::Restart),
        1 => Just(Upset::Cancel),
        1 => Just(Upset::Refuse),
        1 => any::<bool>().prop_map(Upset::DiskFull),
        2 => any::<bool>().prop_map(Upset::Apart),
    ]
}

fn apply(net: &mut Net, upset: &Upset) {
    match *upset {
        Upset::Restart(station) => net.restart(station),
        Upset::Cancel => net.command(0, &Command::Cancel(1)),
        Upset::Refuse => {
            let key = net.nodes[1].ledger.progress.keys().next().cloned().unwrap_or_default();
            net.command(1, &Command::Refuse(key));
        }
        Upset::DiskFull(full) => net.nodes[1].ledger.disk_full = full,
        Upset::Apart(apart) => net.medium.apart = apart.then_some([0, 1]),
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::with_cases(120) })]

    #[test]
    fn whatever_happens_nothing_is_wrong_doubled_or_falsely_confirmed_and_all_end_idle(
        framing in prop::sample::select(&FRAMINGS[..]),
        sizes in (0..1500usize, 1500..1600usize),
        (loss, repeats, damage, forgery) in (0.0..0.4, 0.0..0.3, 0.0..0.3, 0.0..0.1),
        snr_db in 0f32..12.0,
        upsets in prop::collection::vec((1..200u64, upset()), 0..6),
        seed: u64,
    ) {
        let mut net = net(framing, 2, seed);
        let medium = &mut net.medium;
        (medium.loss, medium.repeats, medium.damage, medium.forgery) = (loss, repeats, damage, forgery);
        medium.snr_db = snr_db + if matches!(framing, "bits" | "datac") { 0.0 } else { 5.0 };
        send(&mut net, 0, 1, 1, sizes.0);
        send(&mut net, 1, 0, 2, sizes.1);
        for (seconds, upset) in &upsets {
            net.run_until(Duration::from_secs(*seconds), Net::is_idle);
            apply(&mut net, upset);
        }
        settle(&mut net);
        for (from, job, size) in [(0, 1, sizes.0), (1, 2, sizes.1)] {
            let (got, inbox) = (outcome(&net, from, job), inbox(&net, 1 - from));
            prop_assert!(inbox.is_empty() || inbox == [file(size)]);
            prop_assert!(got != Outcome::Delivered || inbox.len() == 1);
            let sender: Callsign = STATIONS[from].parse().unwrap();
            prop_assert!(net.nodes[1 - from].ledger.inbox.iter().all(|file| file.from == sender));
            let only_restarts = upsets.iter().all(|(_, upset)| matches!(upset, Upset::Restart(_)));
            if only_restarts && loss + damage < 0.3 && snr_db > 3.0 {
                prop_assert_eq!(got, Outcome::Delivered);
            }
        }
    }
}

#[test]
fn both_ends_show_about_the_same_speed() {
    for framing in ["bits", "ax25", "datac"] {
        let mut net = net(framing, 2, 1);
        send(&mut net, 0, 1, 1, 30_000);
        let speed = |net: &Net, station: usize| {
            net.nodes[station].ledger.progress.values().next()?.quality.bits_per_second
        };
        assert!(net.run_until(HOURS, |net| speed(net, 1).is_some()));
        let share = f64::from(speed(&net, 1).unwrap()) / f64::from(speed(&net, 0).unwrap());
        assert!((0.75..1.05).contains(&share), "{framing}: {share}");
    }
}

#[test]
fn the_cells_of_a_frame_that_its_fec_has_mended_show_as_repaired() {
    for (is_mended, state) in [(false, CellState::Received), (true, CellState::Repaired)] {
        let mut net = net("ax25", 2, 1);
        net.medium.is_mended = is_mended;
        send(&mut net, 0, 1, 1, 2500);
        run_until_held(&mut net, 500);
        assert_eq!(net.nodes[1].ledger.progress.values().next().unwrap().cells[0], state);
    }
}
