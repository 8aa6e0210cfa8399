use super::queue::FrameRefused;
use super::*;
use crate::link::{Acknowledgement, Command, Event, Job, Outcome, Time, Work};
use crate::mode::Mode;
use crate::mode::bearer::{Heard, HeardPacket, LinkOptions, Packet};
use std::time::Duration;

const RATE: u32 = 8000;

fn engine(call: &str, mode: &str, longest_s: u64) -> AudioEngine {
    let mode: Mode = mode.parse().unwrap();
    let mut settings = Settings::new(call.parse().unwrap(), mode, 1);
    settings.longest_transmission = Duration::from_secs(longest_s);
    AudioEngine::new(
        &settings,
        mode.transceiver(&LinkOptions::new(RATE)).unwrap(),
        RATE,
        Time::ZERO,
        [],
    )
}

fn message() -> Command {
    let (to, acknowledgement) = ("N1CALL".parse().unwrap(), Acknowledgement::None);
    let work = Work::Message { to, text: "hello".into(), path: Vec::new(), acknowledgement };
    Command::Submit(Job { id: 1, nonce: 1, work })
}

/// What the engine sends while it hears `input`, given in pieces of this size.
fn run(engine: &mut AudioEngine, input: &[f32], piece: usize) -> Vec<f32> {
    let mut output = Vec::new();
    input.chunks(piece).for_each(|piece| engine.process(piece, &mut output));
    assert_eq!(output.len(), input.len());
    output
}

fn frame(tag: u64, length: usize) -> OutgoingFrame {
    OutgoingFrame { tag, bytes: vec![0x82; length], priority: Priority::Normal, expires: None }
}

fn silence(seconds: u32) -> Vec<f32> {
    vec![0.0; (seconds * RATE) as usize]
}

/// The first and the last sample of each transmission.
fn transmissions(engine: &mut AudioEngine) -> Vec<(usize, usize)> {
    let (mut start, mut spans) = (0, Vec::new());
    for event in engine.take_events() {
        match event {
            AudioEvent::Keyed { at } => start = at as usize,
            AudioEvent::Unkeyed { at } => spans.push((start, at as usize)),
            _ => {}
        }
    }
    spans
}

#[test]
fn the_output_is_silent_while_unkeyed_whatever_the_size_of_the_pieces() {
    let outputs = [1, 77, 100_000].map(|piece| {
        let mut engine = engine("N0CALL", "afsk1200", 60);
        engine.command(&message());
        let output = run(&mut engine, &silence(5), piece);
        let [(start, end)] = transmissions(&mut engine)[..] else { panic!("not one burst") };
        assert!(output[..start].iter().chain(&output[end..]).all(|&sample| sample == 0.0));
        assert!(output[start..end].iter().any(|&sample| sample > 0.4));
        output
    });
    assert!(outputs[0] == outputs[1] && outputs[0] == outputs[2]);
}

#[test]
fn client_frames_are_split_to_fit_the_watchdog_and_keep_their_order() {
    let mut engine = engine("N0CALL", "afsk1200", 5);
    (0..10).for_each(|tag| engine.engine.queue_frame(frame(tag, 200)).unwrap());
    assert_eq!(engine.engine.queue_frame(frame(10, 1000)), Err(FrameRefused::TooLong));
    run(&mut engine, &silence(40), 1000);
    let spans = transmissions(&mut engine);
    assert!(spans.iter().all(|(start, end)| end - start <= 5 * RATE as usize));
    assert!(engine.engine.take_fates().into_iter().eq((0..10).map(|tag| (tag, Fate::Sent))));
}

#[test]
fn a_station_waits_until_the_channel_is_clear() {
    let mut talker = engine("N1CALL", "afsk1200", 60);
    talker.engine.persistence().full_duplex = true;
    (0..4).for_each(|tag| talker.engine.queue_frame(frame(tag, 200)).unwrap());
    let air = run(&mut talker, &silence(12), 1000);
    let mut listener = engine("N0CALL", "afsk1200", 60);
    let (early, late) = air.split_at(RATE as usize);
    run(&mut listener, early, 1000);
    listener.command(&message());
    listener.engine.queue_frame(frame(1, 20)).unwrap();
    run(&mut listener, late, 1000);
    assert!(transmissions(&mut listener)[0].0 >= transmissions(&mut talker)[0].1);
}

#[test]
fn a_call_sign_that_frames_do_not_show_is_given_at_the_end() {
    for (call, mode) in [("N0CALL", "psk500"), ("OE/N0CALL/P", "afsk1200")] {
        let (mut talker, mut listener) = (engine(call, mode, 60), engine("N2CALL", mode, 60));
        talker.command(&message());
        let air = run(&mut talker, &silence(30), 1000);
        let [_, (start, ..)] = transmissions(&mut talker)[..] else { panic!("not two bursts") };
        run(&mut listener, &air[start..], 1000);
        let names_it = |event: &AudioEvent| matches!(event, AudioEvent::Link(Event::Station { call: heard, .. }) if heard.to_string() == call);
        assert!(talker.is_idle() && listener.take_events().iter().any(names_it), "{mode}");
    }
}

#[test]
fn a_message_that_never_gets_out_is_not_reported_as_sent() {
    let (mut engine, mut outcomes) = (engine("N0CALL", "afsk1200", 60), Vec::new());
    engine.command(&message());
    for _ in 0..600 {
        run(&mut engine, &[0.0; 800], 800);
        engine.cut_transmission();
    }
    for event in engine.take_events() {
        if let AudioEvent::Link(Event::Finished { outcome, .. }) = event {
            outcomes.push(outcome);
        }
    }
    assert!(matches!(&outcomes[..], [Outcome::Failed(why)] if why.contains("cut short")));
}

#[test]
fn going_silent_ends_a_transmission_at_once_and_confirms_no_frame() {
    let mut engine = engine("N0CALL", "afsk1200", 60);
    engine.engine.persistence().full_duplex = true;
    engine.engine.queue_frame(frame(1, 300)).unwrap();
    run(&mut engine, &silence(1), 1000);
    engine.command(&Command::Silent(true));
    assert!(run(&mut engine, &silence(5), 1000).iter().all(|&sample| sample == 0.0));
    assert!(matches!(transmissions(&mut engine)[..], [(_, 8000)]));
    assert_eq!(engine.engine.take_fates(), [(1, Fate::Cut)]);
}

#[test]
fn behind_a_busy_channel_urgent_frames_go_first_and_stale_ones_never() {
    let (mut engine, at) = (engine("N0CALL", "afsk1200", 60).engine, Time::from_secs);
    engine.queue_frame(frame(1, 20)).unwrap();
    engine.queue_frame(OutgoingFrame { expires: Some(at(5)), ..frame(2, 20) }).unwrap();
    engine.queue_frame(OutgoingFrame { priority: Priority::Expedited, ..frame(3, 20) }).unwrap();
    for second in 0..60 {
        if engine.tick(at(second), second < 10, Permit::Anything).is_some() {
            engine.sent(at(second));
        }
    }
    assert_eq!(engine.take_fates(), [(2, Fate::Expired), (3, Fate::Sent), (1, Fate::Sent)]);
}

#[test]
fn a_permit_holds_back_only_what_it_names() {
    let mut engine = engine("N0CALL", "afsk1200", 60).engine;
    engine.command(Time::ZERO, &message());
    engine.queue_frame(frame(1, 20)).unwrap();
    let mut seconds = (0..).map(Time::from_secs);
    let mut packets_and_frames = |permit| {
        let mut counts = (0, 0);
        for now in seconds.by_ref().take(40) {
            if let Some(burst) = engine.tick(now, false, permit) {
                counts = (counts.0 + burst.packets.len(), counts.1 + burst.frames.len());
                engine.sent(now);
            }
        }
        counts
    };
    assert_eq!(packets_and_frames(Permit::Nothing), (0, 0));
    assert_eq!(packets_and_frames(Permit::NoLinkBursts), (0, 1));
    assert_eq!(packets_and_frames(Permit::Anything), (1, 0));
}

#[test]
fn a_deferred_burst_lets_frames_pass_and_waits_for_a_clear_channel() {
    let mut engine = engine("N0CALL", "afsk1200", 60).engine;
    engine.command(Time::ZERO, &message());
    let mut seconds = (0..).map(Time::from_secs);
    let mut next = |engine: &mut Engine, busy, permit| {
        seconds.by_ref().take(40).find_map(|now| Some((now, engine.tick(now, busy, permit)?)))
    };
    let (_, burst) = next(&mut engine, false, Permit::Anything).unwrap();
    engine.defer(burst.clone());
    engine.queue_frame(frame(1, 20)).unwrap();
    let (now, passing) = next(&mut engine, false, Permit::NoLinkBursts).unwrap();
    assert_eq!((passing.frames.len(), passing.packets.len()), (1, 0));
    engine.sent(now);
    assert!(next(&mut engine, true, Permit::Anything).is_none());
    assert!(next(&mut engine, false, Permit::Nothing).is_none());
    assert_eq!(next(&mut engine, false, Permit::Anything).unwrap().1.packets, burst.packets);
}

#[test]
fn a_silent_stations_one_request_carries_its_call_sign() {
    let [mut source, mut silent] =
        ["N0CALL", "N1CALL"].map(|call| engine(call, "psk500", 60).engine);
    let bytes = crate::dsp::Rng::new(1).bytes(600).into();
    let work = Work::Broadcast { group: None, name: "a".into(), bytes, parity: Some(0) };
    source.command(Time::ZERO, &Command::Submit(Job { id: 1, nonce: 1, work }));
    let bursts = |engine: &mut Engine| {
        let burst = |now| engine.tick(now, false, Permit::Anything).inspect(|_| engine.sent(now));
        Vec::from_iter((0..2000).map(Time::from_secs).filter_map(burst))
    };
    let Packet { mcs, bytes, .. } = bursts(&mut source).remove(0).packets.remove(0);
    silent.command(Time::ZERO, &Command::Silent(true));
    let segment = HeardPacket {
        envelope: None,
        mcs,
        bytes,
        snr_db: None,
        snr_error_db: 0.0,
        is_mended: false,
        doubt: 0.0,
    };
    silent.hear(Time::ZERO, &Heard::Packet(segment));
    silent.command(Time::ZERO, &Command::RequestRepairOnce(None));
    let [only] = &bursts(&mut silent)[..] else { panic!("not one burst") };
    assert_eq!((only.packets.len(), &only.identify), (1, &"N1CALL".parse().ok()));
}
