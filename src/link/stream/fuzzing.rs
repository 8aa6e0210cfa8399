//! A station in a session, for any input to be played to.

use super::Monitor;
use super::wire::{Call, Control, Counts, Message};
use crate::dsp::Rng;
use crate::frame::burst::HeardTail;
use crate::frame::callsign::Callsign;
use crate::link::session::{Action, SessionCommand, SessionEvent, SessionKey, SessionKind};
use crate::link::{Command, Context, Event, STREAM, Time};
use crate::mode::bearer::{Grid, Heard, HeardPacket, LinkOptions, Soft};
use crate::mode::{Datac, Mode, datac, packet_link, psk_link};
use std::time::Duration;

/// The first byte picks the link framing and the call's grid. The rest is cut into packets, each
/// behind a byte with its type and length. They get the right check, so that they go deep. The type
/// 15 stands for something that the station's client does.
pub(crate) fn fuzz(data: &[u8]) {
    let Some((&setup, mut data)) = data.split_first() else { return };
    let bearer = match setup % 8 {
        0 | 1 => psk_link::bearer(16, false, setup % 8 == 1),
        2 | 3 => packet_link::tnc_bearer(1200, None),
        4 | 5 => datac::bearer((setup % 8 == 4).then_some(Datac::C13)),
        _ => {
            let mode: Mode = "hf2300".parse().expect("it is a mode");
            mode.transceiver(&LinkOptions::new(8000)).expect("it needs no library").bearer()
        }
    };
    let [local, remote] = ["N0CALL", "N1CALL"].map(|it| it.parse::<Callsign>().expect("a call"));
    let (longest_burst, turnaround) = (Duration::from_secs(20), Duration::from_secs(1));
    let grid = bearer.clone().link_framing(longest_burst).grid(STREAM, Grid::USUAL_LARGEST, None);
    let grid = if setup & 8 == 0 { grid } else { Grid { doublings: setup >> 5, ..grid } };
    let call = Call { nonce: 0, grid, from: remote.clone(), to: local.clone() };
    let context =
        Context { call: local.clone(), bearer: bearer.clone(), longest_burst, turnaround };
    let (mut station, mut monitor) = (super::protocol(context, Rng::new(1)), Monitor::default());
    let (kind, mut now, mut counts, out) =
        (SessionKind::Stream, Time::ZERO, Counts::default(), &mut Vec::new());
    let listen =
        SessionCommand::Listen { kind, call: local.clone(), on: true, options: Default::default() };
    station.command(now, &Command::Session(listen), out);
    let (key, mut next) = (SessionKey { kind, local, remote }, call.emit());
    let mut is_connected = false;
    loop {
        monitor.describe(&next);
        let mcs = next.len() % bearer.schemes().len();
        let soft = next.iter().cycle().take(8 * next.len()).map(|&it| f32::from(it as i8) / 4.0);
        let tails = [HeardTail::Bits(soft.collect()), HeardTail::Characters(next.clone())];
        let packet = HeardPacket {
            envelope: None,
            mcs,
            bytes: next,
            snr_db: None,
            snr_error_db: 0.0,
            is_mended: false,
            doubt: 0.0,
        };
        station.hear(now, &Heard::Packet(packet), out);
        tails.into_iter().for_each(|it| station.hear(now, &Heard::Soft(Soft::Tail(it)), out));
        now += 2 * turnaround;
        station.tick(now, false, out);
        for sent in station.take_burst(now, out).iter().flat_map(|burst| &burst.packets) {
            assert!(sent.bytes.len() <= bearer.schemes()[sent.mcs].capacity);
            if let Some(Message::Sealed(sealed)) = Message::parse(&sent.bytes) {
                counts = sealed.open(&call.direction(false), counts).unwrap_or(counts);
            }
        }
        station.sent(now, out);
        for event in out.drain(..) {
            match event {
                Event::Session(_, SessionEvent::Connected { .. }) => {
                    assert!(!std::mem::replace(&mut is_connected, true));
                }
                Event::Session(_, SessionEvent::Data { .. }) => panic!("no segment has its check"),
                Event::Session(_, SessionEvent::Closed(_)) => is_connected = false,
                _ => {}
            }
        }
        let Some((&head, rest)) = data.split_first() else { return };
        let body;
        (body, data) = rest.split_at(rest.len().min(usize::from(head >> 4)));
        let check = match head & 15 {
            2 | 3 => &[0; 2][..],
            10.. => &[0; 4],
            _ => &[],
        };
        next = [&[STREAM | head & 15], check, body].concat();
        if let Some(Message::Sealed(sealed)) = Message::parse(&next) {
            let is_turn = matches!(sealed.control, Control::Turn(_));
            let received = counts.sent + u64::from(is_turn && body[0] & 1 == 1);
            next = call.direction(true).seal(Counts { sent: 0, received }, &sealed.control);
        } else if head & 15 == 15 {
            let action = match body {
                [] => Action::Close,
                [0] => Action::Discard,
                [hold] => Action::Hold(hold & 1 == 1),
                [count, ..] => Action::Send { pid: 0, bytes: body.repeat(usize::from(*count)) },
            };
            station.command(now, &Command::Session(SessionCommand::Act(key.clone(), action)), out);
        }
    }
}
