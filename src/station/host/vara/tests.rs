//! Transcripts of hosts, on a virtual clock.

use super::fuzzing::{Bench, fuzz};
use super::tnc::{Output, Setup, Tnc};
use super::wire::Bandwidth;
use crate::link::session::{Ending, Options, SessionEvent, SessionStatus};
use crate::link::{Cq, Time};
use crate::station::radio::Drive;
use proptest::prelude::*;
use std::mem::take;

impl Bench {
    /// The lines since the last look, with `|` for their ends.
    fn heard(&mut self) -> String {
        take(&mut self.said).replace('\r', "|")
    }

    fn ask(&mut self, commands: &str) -> String {
        self.send((commands.replace('|', "\r") + "\r").as_bytes());
        self.heard()
    }

    fn after(&mut self, milliseconds: u64) -> String {
        self.wait(milliseconds);
        self.heard()
    }

    fn linked() -> Self {
        let mut bench = Self::new();
        bench.ask("CONNECT N0CALL N1CALL");
        bench.event(SessionEvent::Connected { incoming: false, bandwidth_hz: None });
        assert_eq!(bench.heard(), "CONNECTED N0CALL N1CALL NARROW|");
        bench.done.clear();
        bench
    }
}

fn written(bytes: &[u8]) -> Output {
    Output::Write(bytes.into())
}

#[test]
fn the_host_is_told_the_drive_level_of_the_moment() {
    let (mut bench, drive) = (Bench::new(), Drive::default());
    bench.tnc =
        Tnc::new(Time::ZERO, Setup { bandwidth: Bandwidth::FmNarrow, drive: drive.clone() });
    drive.set_percent(10.0);
    assert_eq!(bench.ask("TUNE ?"), "OK|TUNE -20|");
}

#[test]
fn each_client_gets_through_its_start() {
    let version = format!("VERSION reknit v{} TNC", env!("CARGO_PKG_VERSION"));
    for (commands, answers) in [
        (
            "PUBLIC ON|CWID ON|COMPRESSION TEXT|MYCALL N0CALL|LISTEN OFF|VERSION|BW2300|P2P SESSION",
            format!("OK|OK|OK|OK|REGISTERED N0CALL|OK|{version}|OK|OK|"),
        ),
        (
            "COMPRESSION ON|BW2750|MYCALL N0CALL|LISTEN ON|WINLINK SESSION",
            "OK|OK|OK|REGISTERED N0CALL|ENCRYPTION DISABLED|OK|OK|".into(),
        ),
        (
            "BW500|CHAT ON|IGNOREKISSDCD ON|LISTEN CQ|MYCALL N0CALL N0CALL-T|TUNE ?|TUNE -5|TUNE OFF|DRIVELEVEL -6",
            "OK|OK|OK|OK|OK|REGISTERED N0CALL N0CALL-T|OK|TUNE -6|WRONG|OK|OK|".into(),
        ),
        (
            "DISCONNECT|ABORT|CLEANTXBUFFER|HELLO|TUNE ON",
            "OK|OK|OK|CLEANTXBUFFER BUFFEREMPTY|WRONG|WRONG|".into(),
        ),
    ] {
        assert_eq!(Bench::new().ask(commands), answers);
    }
}

#[test]
fn a_call_is_taken_only_while_listening_and_in_the_hosts_spelling() {
    let mut bench = Bench::new();
    bench.ask("MYCALL N0CALL-0 n0call-t");
    bench.call("N1CALL", "N0CALL");
    assert_eq!(bench.ask("BW500|LISTEN ON"), "OK|OK|");
    assert!(bench.tnc.answering().0.len() == 2 && bench.tnc.answering().1.narrow);
    bench.tnc.hear_call(true);
    bench.call("N1CALL", "N2CALL");
    assert_eq!(bench.heard(), "PENDING|CANCELPENDING|");
    bench.call("N1CALL-R", "N0CALL-T");
    bench.call("N3CALL", "N0CALL");
    assert_eq!(bench.heard(), "PENDING|CONNECTED N1CALL-R n0call-t 500|");
    assert_eq!(bench.ask("LISTEN OFF|CONNECT N0CALL N2CALL"), "OK|WRONG|");
    assert!(bench.done.is_empty() && bench.tnc.answering().0.is_empty());
}

#[test]
fn of_two_dials_that_cross_the_one_that_counts_comes_first() {
    let mut bench = Bench::new();
    bench.ask("CONNECT N0CALL N1CALL");
    bench.event(SessionEvent::Connected { incoming: true, bandwidth_hz: None });
    assert_eq!(bench.heard(), "CONNECTED N1CALL N0CALL NARROW|");
}

#[test]
fn every_dial_that_fails_gives_disconnected() {
    let mut bench = Bench::new();
    assert_eq!(bench.ask("CONNECT N0CALL X"), "WRONG|DISCONNECTED|");
    assert_eq!(bench.ask("CONNECT N0CALL N1CALL via N2CALL"), "OK|DISCONNECTED|");
    assert_eq!(bench.ask("CONNECT N0CALL N1CALL"), "OK|");
    bench.event(SessionEvent::Closed(Ending::NoAnswer));
    assert_eq!(bench.after(500), "DISCONNECTED|");
}

#[test]
fn data_that_trails_disconnect_is_sent_even_behind_a_full_queue() {
    let mut bench = Bench::linked();
    bench.ask("DISCONNECT");
    bench.wait(150);
    bench.write(&[1; 70_000]);
    bench.wait(9000);
    bench.acknowledge(9);
    bench.wait(9000);
    bench.write(b"FQ\r");
    bench.wait(150);
    assert_eq!(take(&mut bench.done), [written(&[1; 65_536]), written(b"FQ\r")]);
    bench.wait(50);
    assert_eq!(bench.done, [Output::Close]);
}

#[test]
fn disconnected_waits_for_the_last_data_and_the_last_transmission() {
    let mut bench = Bench::linked();
    bench.event(SessionEvent::Data { pid: 0, bytes: b"FQ\r".into() });
    bench.event(SessionEvent::Closed(Ending::ClosedByPeer));
    assert_eq!(bench.after(2000), "");
    bench.tnc.delivered(bench.now, 3);
    bench.conditions.is_keyed = true;
    assert_eq!(bench.after(2000), "");
    bench.conditions.is_keyed = false;
    assert_eq!([bench.after(499), bench.after(1)], ["", "DISCONNECTED|"]);
}

#[test]
fn a_failed_link_never_says_buffer_0_and_leaves_nothing_to_the_next() {
    let mut bench = Bench::linked();
    bench.write(b"lost");
    bench.event(SessionEvent::Closed(Ending::NoAnswer));
    bench.write(b"late");
    assert_eq!(bench.after(500), "BUFFER 1|DISCONNECTED|");
    bench.write(b"later");
    bench.ask("CONNECT N0CALL N1CALL");
    assert!(matches!(&bench.done[1..], [Output::Open(..)]), "{:?}", bench.done);
}

#[test]
fn a_call_that_ends_a_link_waits_until_the_host_is_done_with_that_link() {
    let mut bench = Bench::linked();
    assert!(bench.tnc.takes_calls(bench.now, false) && !bench.tnc.takes_calls(bench.now, true));
    bench.event(SessionEvent::Closed(Ending::NoAnswer));
    assert_eq!(bench.after(500), "DISCONNECTED|");
    assert!(!bench.tnc.takes_calls(bench.now, true));
    bench.write(b"late");
    bench.wait(2000);
    assert!(bench.tnc.takes_calls(bench.now, true) && bench.done.is_empty());
}

#[test]
fn data_may_overtake_its_connect_by_a_moment() {
    for (milliseconds, is_sent) in [(900, true), (1000, false)] {
        let mut bench = Bench::new();
        bench.write(b"early");
        bench.wait(milliseconds);
        bench.ask("CONNECT N0CALL N1CALL");
        assert_eq!(bench.done.contains(&written(b"early")), is_sent);
    }
}

#[test]
fn a_host_that_leaves_breaks_its_link_off_unless_it_had_closed_it() {
    for (last_words, is_drained, end) in [
        ("", true, Output::Abort),
        ("DISCONNECT", true, Output::Close),
        ("DISCONNECT", false, Output::Abort),
    ] {
        let mut bench = Bench::linked();
        bench.ask(last_words);
        bench.tnc.leave(is_drained);
        assert_eq!(bench.tnc.take_outputs(), [end]);
    }
}

#[test]
fn chat_brings_signal_reports_and_cqs_and_lifts_the_idle_limit() {
    let cq = Cq { call: "N1CALL-9".parse().unwrap(), bandwidth_hz: Some(500) };
    let reports = |bench: &mut Bench| {
        let status = SessionStatus { snr_db: Some(-7.88), ..SessionStatus::default() };
        bench.tnc.hear_cq(cq.clone(), Some(4.0));
        bench.event(SessionEvent::Status(status));
        bench.heard()
    };
    let mut bench = Bench::linked();
    assert_eq!(reports(&mut bench), "");
    assert_eq!(bench.ask("CHAT ON|CQFRAME N0CALL 500"), "OK|WRONG|");
    assert_eq!(bench.done, [Output::Set(Options { narrow: false, stays_when_idle: true })]);
    assert_eq!(reports(&mut bench), "SN 4.0|CQFRAME N1CALL-9 500|SN -7.9|");
    let mut bench = Bench::new();
    assert_eq!(bench.ask("CQFRAME N1CALL-9 500|CQFRAME N1CALL-9 500"), "OK|WRONG|");
    assert_eq!(bench.done, [Output::Cq(cq)]);
}

#[test]
fn chat_keeps_its_cqs_after_listen_on_and_fm_adds_no_width() {
    let mut bench = Bench::new();
    let told = ["LISTEN ON", "CHAT ON|LISTEN ON", "LISTEN OFF"].map(|commands| {
        bench.ask(commands);
        bench.tnc.hear_cq(Cq { call: "N1CALL".parse().unwrap(), bandwidth_hz: None }, None);
        bench.after(1)
    });
    assert_eq!(told, ["", "CQFRAME N1CALL|", ""]);
}

#[test]
fn a_chat_host_has_the_snr_and_the_buffer_before_connected() {
    let called = || {
        let mut bench = Bench::new();
        bench.ask("MYCALL N0CALL|CHAT ON");
        bench.call("N1CALL", "N0CALL");
        assert_eq!(bench.after(199), "PENDING|");
        bench
    };
    let greeting = "BUFFER 0|CONNECTED N1CALL N0CALL 500|ENCRYPTION DISABLED|";
    let mut bench = called();
    bench.event(SessionEvent::Status(SessionStatus { snr_db: Some(3.0), ..Default::default() }));
    assert_eq!(bench.after(1), format!("SN 3.0|{greeting}"));
    assert_eq!(called().after(1), greeting);
}

#[test]
fn the_channel_is_never_busy_for_a_host_that_has_a_link() {
    let mut bench = Bench::new();
    bench.conditions.is_busy = true;
    assert_eq!(bench.after(1), "BUSY ON|");
    bench.ask("CONNECT N0CALL N1CALL");
    assert_eq!([bench.after(1), bench.after(5000)], ["BUSY OFF|", ""]);
    bench.event(SessionEvent::Closed(Ending::NoAnswer));
    assert_eq!(bench.after(500), "DISCONNECTED|BUSY ON|");
}

#[test]
fn a_busy_channel_is_held_through_short_gaps_and_a_quiet_host_hears_from_us() {
    let mut bench = Bench::new();
    let told = [(true, 10), (false, 900), (true, 10), (false, 1000), (false, 58_080)].map(|step| {
        bench.conditions.is_busy = step.0;
        bench.after(step.1)
    });
    assert_eq!(told, ["BUSY ON|", "", "", "BUSY OFF|", "IAMALIVE|"]);
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(300))]

    #[test]
    fn any_order_of_events_keeps_the_promises(steps in prop::collection::vec(128..240u8, 0..200)) {
        fuzz(&steps);
    }

    #[test]
    fn any_bytes_do(data: Vec<u8>) {
        fuzz(&data);
    }
}
