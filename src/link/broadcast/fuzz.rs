//! Feeds arbitrary bytes to a station.

use super::Broadcasts;
use crate::dsp::Rng;
use crate::link::{Command, Context, Event, Job, Protocol, Record, Time, Work};
use crate::mode::bearer::{Heard, HeardPacket};
use crate::mode::packet_link::tnc_bearer;

/// The records that a piece of the input may claim to be.
const RECORDS: [&str; 7] =
    ["message", "part/000/000", "retired", "state", "tries", "used/000", "via"];

/// Cuts the bytes into packets and saved records, and hands them to a station that has a broadcast
/// of its own. Each packet gets one of three numbers, so that packets meet.
pub(crate) fn fuzz(data: &[u8]) {
    let (call, second) = ("N0CALL".parse().expect("it is a call sign"), Time::from_secs(1));
    let (bearer, longest_burst) = (tnc_bearer(9600, None), 2 * second);
    let context = Context { call, bearer, longest_burst, turnaround: second };
    let (mut station, mut out) = (Broadcasts::new(context, Rng::new(0)), Vec::new());
    let work = Work::Broadcast { group: None, name: "a".into(), bytes: [1].into(), parity: None };
    station.command(Time::ZERO, &Command::Submit(Job { id: 1, nonce: 1, work }), &mut out);
    let own = *station.cache.entries.keys().next().expect("the job is valid");
    let mut now = Time::ZERO;
    for piece in data.split(|&byte| byte == 0xc0) {
        let [kind, choice, rest @ ..] = piece else {
            continue;
        };
        let id = super::Id([own.0, [1, 0, 0, 0], [2, 0, 0, 0]][usize::from(choice % 3)]);
        if let Some(name) = RECORDS.get(usize::from(*kind)).filter(|_| id != own) {
            let record = Record { key: format!("broadcast/1/{id}/{name}"), value: rest.into() };
            station.restore(now, &record, &mut out);
        }
        let (bytes, doubt) = ([&[*kind], &id.0[..], rest].concat(), f32::from(choice >> 7));
        let packet = HeardPacket {
            envelope: None,
            mcs: 0,
            bytes,
            snr_db: None,
            snr_error_db: 0.0,
            is_mended: false,
            doubt,
        };
        station.hear(now, &Heard::Packet(packet), &mut out);
        now += second * u32::from(choice & 0x7f).pow(2);
        station.tick(now, false, &mut out);
        if station.take_burst(now, &mut out).is_some() {
            now += longest_burst;
            if choice % 5 == 0 {
                station.cut();
            }
            station.sent(now, &mut out);
        }
    }
    assert!(!out.iter().any(|event| matches!(event, Event::Received(_))));
}
