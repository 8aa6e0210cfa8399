//! Pings, CQs, long messages and split frequencies, between station processes.

use crate::reknit;
use crate::rig::{Rig, eventually, join_for_a_second, join_until, query, stderr_of_failure};
use serde_json::Value;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};

fn finished(rig: &Rig, job: usize) -> Option<Value> {
    query(&rig.folder, &["queue"]).into_iter().nth(job - 1).filter(|job| !job["finished"].is_null())
}

fn status(rig: &mut Rig) -> Value {
    eventually("the status", || {
        rig.idle();
        Some(query(&rig.folder, &["status"]).remove(0)["station"].take()).filter(Value::is_object)
    })
}

#[test]
fn stations_on_two_frequencies_ping_and_call_cq() {
    let home = tempfile::tempdir().unwrap();
    let start = |call: &str, rx, tx| {
        Rig::start(&home.path().join(call), call, "psk500", &["--freq", rx, "--tx-freq", tx])
    };
    let (mut a, mut b) = (start("N0CALL", "900", "2200"), start("N1CALL", "2200", "900"));
    let shown = status(&mut a);
    assert_eq!([&shown["centre_hz"], &shown["tx_centre_hz"]], [900.0, 2200.0]);
    query(&a.folder, &["cq", "--no-wait"]);
    join_until(&mut a, &mut b, 30, |a, _| finished(a, 1).is_some_and(|job| job["state"] == "sent"));
    eventually("the heard list", || {
        b.idle();
        (query(&b.folder, &["status"])[0]["heard"][0]["call"] == "N0CALL").then_some(())
    });
    query(&a.folder, &["ping", "N1CALL", "--no-wait"]);
    join_until(&mut a, &mut b, 30, |a, _| finished(a, 2).is_some());
    let ping = finished(&a, 2).unwrap();
    for field in ["snr_here_db", "snr_there_db"] {
        assert!(ping[field].as_f64().is_some_and(|snr_db| snr_db > 10.0), "{ping}");
    }
}

#[test]
fn a_long_message_waits_for_a_station_and_arrives_as_a_message() {
    let home = tempfile::tempdir().unwrap();
    let (from, text) = (home.path().join("a"), "Grüße! ".repeat(444) + "QRU?");
    assert_eq!(text.len(), 4000);
    query(&from, &["message", &text, "--to=N1CALL", "--no-wait"]);
    let words = "a station to run on this data folder";
    assert_eq!(query(&from, &["queue"])[0]["waiting_for"], words);
    assert_eq!(query(&from, &["status"])[0]["waiting"][0]["waiting_for"], words);
    let mut a = Rig::start(&from, "N0CALL", "afsk1200", &[]);
    let mut b = Rig::start(&home.path().join("b"), "N1CALL", "afsk1200", &[]);
    join_until(&mut a, &mut b, 30, |a, _| finished(a, 1).is_some());
    assert_eq!(query(&b.folder, &["inbox"])[0]["text"], text);
}

#[test]
fn what_cannot_go_out_now_is_refused_with_its_cause() {
    let home = tempfile::tempdir().unwrap();
    for args in [&["ping", "N1CALL"][..], &["cq"], &["repair", "--break-silence"]] {
        assert!(stderr_of_failure(home.path(), args, 1).contains("no station is running"));
    }
    let station = ["station", "--call=N0CALL", "--audio=stdio", "--no-listeners", "--tx-freq=1500"];
    for (mode, why) in [("--mode=psk31", "needs freq"), ("--mode=g3ruh9600", "has no centre")] {
        for rest in [&[mode][..], &[mode, "--check"]] {
            assert!(
                stderr_of_failure(home.path(), &[&station[..], rest].concat(), 1).contains(why)
            );
        }
    }
    let mut silent = Rig::start(home.path(), "N0CALL", "afsk1200", &["--silent"]);
    status(&mut silent);
    assert!(stderr_of_failure(home.path(), &["cq"], 1).contains("is silent"));
    assert!(stderr_of_failure(home.path(), &["repair"], 1).contains("--break-silence"));
    assert!(query(home.path(), &["queue"]).is_empty());
    let mut listener = start(&silent, &["listen"]);
    let mut said = BufReader::new(listener.stderr.take().unwrap()).lines();
    assert!(said.nth(1).unwrap().unwrap().contains("is silent"));
    listener.kill().unwrap();
    listener.wait().unwrap();
}

fn start(rig: &Rig, args: &[&str]) -> Child {
    let mut command = Command::new(reknit().get_program());
    command.args(args).arg("--data-dir").arg(&rig.folder);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

#[test]
fn a_listener_whose_reader_has_gone_fails() {
    let home = tempfile::tempdir().unwrap();
    let [mut a, mut b] =
        ["N0CALL", "N1CALL"].map(|call| Rig::start(&home.path().join(call), call, "afsk1200", &[]));
    status(&mut a);
    status(&mut b);
    let mut listener = start(&b, &["listen"]);
    drop(listener.stdout.take());
    let mut call = || {
        let mut caller = start(&a, &["connect", "N1CALL", "--linger=0"]);
        drop(caller.stdin.take().unwrap().write_all(b"QSL?"));
        eventually("the end of the call", || {
            join_for_a_second(&mut a, &mut b);
            caller.try_wait().unwrap()
        });
    };
    // A call is refused until the listener has reached its station.
    eventually("the end of the listener", || {
        call();
        listener.try_wait().unwrap()
    });
    let output = listener.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("the output was closed"));
}
