//! A station in the middle of a transfer, for any input to be played to.

use super::offer::{Offer, digest};
use super::wire::{Control, Message, echo};
use crate::dsp::Rng;
use crate::frame::Damaged;
use crate::frame::burst::{Code, HeardTail};
use crate::frame::callsign::Callsign;
use crate::link::{Command, Context, Job, TRANSFER, Time, Work};
use crate::mode::bearer::{Burst, Envelope, Grid, Heard, HeardPacket, Packet, Soft};
use crate::mode::{Datac, datac, packet_link, psk_link};
use std::time::Duration;

/// The first byte picks the link framing and the station's role. The rest is cut into packets, each
/// behind a byte with its type and length. They get the right tag or echo, so that they go deep.
pub(super) fn play(data: &[u8]) {
    let Some((&setup, mut data)) = data.split_first() else { return };
    let bearer = match setup % 4 {
        0 | 1 => psk_link::bearer(16, false, setup % 4 == 1),
        2 => packet_link::tnc_bearer(1200, None),
        _ => datac::bearer((setup & 8 == 0).then_some(Datac::C0)),
    };
    let [call, peer] = ["N0CALL", "N1CALL"].map(|call| call.parse::<Callsign>().expect("a call"));
    let (longest_burst, turnaround) = (Duration::from_secs(20), Duration::from_secs(1));
    let context = Context { call: call.clone(), bearer: bearer.clone(), longest_burst, turnaround };
    let mut station = super::protocol(context, Rng::new(1));
    let (mut now, mut echoed, out) = (Time::ZERO, 0, &mut Vec::new());
    let packet = |bytes| {
        Heard::Packet(HeardPacket {
            envelope: None,
            mcs: 0,
            bytes,
            snr_db: None,
            snr_error_db: 0.0,
            is_mended: false,
            doubt: 0.0,
        })
    };
    let code = if setup & 16 == 0 { Code::Bits } else { Code::Bytes };
    if setup & 4 == 0 {
        let (to, name, bytes) = (peer.clone(), String::new(), vec![7; 300].into());
        let work = Work::Transfer { to, name, bytes, cell: None, compress: false };
        station.command(now, &Command::Submit(Job { id: 1, nonce: 0, work }), out);
    } else {
        if setup % 4 < 2 {
            station.hear(
                now,
                &Heard::Soft(Soft::Tail(HeardTail::Begins { code, noisiness: None })),
                out,
            );
        }
        let (from, to, digest) = (peer.clone(), call.clone(), digest(&[]));
        let grid = Grid { unit: 4, doublings: setup >> 5 };
        let offer = Offer { tag: 0, digest, size: 99, grid, from, to };
        station.hear(now, &packet(Message::Request(offer).emit()), out);
    }
    while let Some((&head, rest)) = data.split_first() {
        now += turnaround;
        station.tick(now, false, out);
        for sent in station.take_burst(now, out).iter().flat_map(|burst| &burst.packets) {
            assert!(sent.bytes.len() <= bearer.schemes()[sent.mcs].capacity);
            if let Some(Message::Tagged(tag, Control::Report(nack))) = Message::parse(&sent.bytes) {
                echoed = echo(tag, &nack);
            }
        }
        station.sent(now, out);
        let body;
        (body, data) = rest.split_at(rest.len().min(usize::from(head >> 4)));
        let tag = match head & 15 {
            4 | 5 => &[echoed][..],
            6 | 7 => &[],
            _ => &[0, 0],
        };
        let bytes = [&[TRANSFER | head & 15], tag, body].concat();
        if bearer.sends_envelope() {
            let burst =
                Burst::of(vec![Packet::new(Envelope::direct(&peer, &call), 0, bytes.clone())]);
            let bytes = packet_link::frames(&burst).expect("it is short").concat();
            let frame = Damaged { bytes, reliability: Vec::new(), time: 0.0, snr_db: 0.0 };
            station.hear(now, &Heard::Soft(Soft::Frame(frame)), out);
        }
        station.hear(now, &packet(bytes), out);
        let soft =
            body.iter().cycle().take(8 * body.len()).map(|&byte| f32::from(byte as i8) / 4.0);
        for tail in [HeardTail::Bits(soft.collect()), HeardTail::Characters(body.to_vec())] {
            station.hear(now, &Heard::Soft(Soft::Tail(tail)), out);
        }
        out.clear();
    }
}
