//! The station, its data folder and its configuration.

use crate::reknit;
use crate::rig::{Rig, eventually, join_until, query, stderr_of_failure};
use std::fs;
use std::io::{Read, Write};

#[test]
fn stdio_gives_one_sample_for_each_however_the_input_is_cut() {
    let home = tempfile::tempdir().unwrap();
    let mut rig = Rig::start(home.path(), "N0CALL", "psk31", &[]);
    let (mut input, mut output) =
        (rig.process.stdin.take().unwrap(), rig.process.stdout.take().unwrap());
    for (written, answered) in [(3, 2), (1, 2), (999, 998), (4001, 4002)] {
        input.write_all(&vec![1; written]).unwrap();
        let mut answer = vec![1; answered];
        output.read_exact(&mut answer).unwrap();
        assert!(answer.iter().all(|&byte| byte == 0));
    }
    drop(input);
    assert_eq!(output.read_to_end(&mut Vec::new()).unwrap(), 0);
    assert!(rig.process.wait().unwrap().success());
}

#[test]
fn a_message_is_confirmed_in_each_family_of_modes() {
    for mode in ["afsk1200", "g3ruh2400", "bpsk1200", "psk250"] {
        let homes = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let [from, to] = homes.each_ref().map(|home| home.path());
        query(from, &["message", "Grüße \u{1b}[2J", "--to", "oe/n1call/p", "--no-wait"]);
        let mut a = Rig::start(from, "N0CALL", mode, &[]);
        let mut b = Rig::start(to, "OE/N1CALL/P", mode, &[]);
        join_until(&mut a, &mut b, 60, |a, _| a.log().contains("job 1: delivered"));
        assert_eq!(query(from, &["queue"])[0]["state"], "delivered", "{mode}");
        let inbox = query(to, &["inbox"]);
        assert_eq!((inbox.len(), &inbox[0]["from"]), (1, &"N0CALL".into()));
        assert_eq!(inbox[0]["text"], "Grüße \u{1b}[2J");
        let listed = reknit().args(["inbox", "--data-dir"]).arg(to).output().unwrap().stdout;
        assert!(String::from_utf8(listed).unwrap().ends_with("Grüße <0x1b>[2J\n"));
        assert!(!b.log().contains('\u{1b}'));
    }
}

#[test]
fn a_silent_station_keeps_its_work_and_a_new_ssid_sends_it() {
    let home = tempfile::tempdir().unwrap();
    query(home.path(), &["message", "hello", "--to", "N1CALL", "--no-wait"]);
    let mut rig = Rig::start(home.path(), "N0CALL-1", "afsk1200", &["--silent"]);
    assert!(!(0..400).any(|_| rig.idle()));
    drop(rig);
    let mut rig = Rig::start(home.path(), "N0CALL-2", "afsk1200", &[]);
    assert!((0..400).any(|_| rig.idle()));
}

#[test]
fn a_cancelled_job_stays_off_the_air_until_it_is_retried() {
    let home = tempfile::tempdir().unwrap();
    query(home.path(), &["message", "hello", "--to", "N1CALL", "--no-wait"]);
    assert_eq!(query(home.path(), &["queue", "cancel", "1"])[0]["state"], "cancelled");
    let mut rig = Rig::start(home.path(), "N0CALL", "afsk1200", &[]);
    assert!(!(0..200).any(|_| rig.idle()));
    query(home.path(), &["queue", "retry", "1"]);
    assert!((0..200).any(|_| rig.idle()));
    assert!(stderr_of_failure(home.path(), &["queue", "cancel", "7"], 1).contains('7'));
}

#[test]
fn a_second_station_on_the_folder_is_refused() {
    let home = tempfile::tempdir().unwrap();
    let mut rig = Rig::start(home.path(), "N0CALL", "afsk1200", &[]);
    rig.idle();
    let second = ["station", "--call=N0CALL-2", "--mode=psk31", "--audio=stdio", "--no-listeners"];
    assert!(stderr_of_failure(home.path(), &second, 1).contains("another station is using"));
    let status = eventually("the status", || {
        query(home.path(), &["status"]).pop().filter(|status| status["station"].is_object())
    });
    assert_eq!(status["station"]["call"], "N0CALL");
}

#[test]
fn work_past_a_limit_is_refused_before_it_is_queued() {
    let home = tempfile::tempdir().unwrap();
    let (huge, long) = (home.path().join("huge"), "x".repeat(4001));
    fs::File::create(&huge).unwrap().set_len(1 << 32).unwrap();
    let why = stderr_of_failure(home.path(), &["send", huge.to_str().unwrap(), "--to=N1CALL"], 1);
    assert!(why.contains("16 MiB"), "{why}");
    let why = stderr_of_failure(home.path(), &["message", &long, "--to=N1CALL"], 2);
    assert!(why.contains("the limit is 4000"), "{why}");
    let why =
        stderr_of_failure(home.path(), &["message", &long[..201], "--to=N1CALL", "--no-ack"], 2);
    assert!(why.contains("may have 200"), "{why}");
    assert!(query(home.path(), &["queue"]).is_empty());
}

#[test]
fn init_writes_a_file_that_nothing_rewrites() {
    let home = tempfile::tempdir().unwrap();
    let path = home.path().join("reknit.toml");
    let init = ["init", "--call=n0call-7", "--mode=AFSK1200", "--audio=no such card"];
    reknit().args(init).arg("--data-dir").arg(home.path()).assert().success();
    let written = fs::read_to_string(&path).unwrap();
    let mut check = reknit();
    check.args(["station", "--check", "--mode=psk63", "--data-dir"]).arg(home.path());
    check.assert().success().stdout("The configuration is valid: N0CALL-7 in psk63.\n");
    assert!(stderr_of_failure(home.path(), &init, 1).contains("exists already"));
    stderr_of_failure(home.path(), &["station", "--no-listeners"], 1);
    assert_eq!(fs::read_to_string(&path).unwrap(), written);

    fs::write(&path, "\u{feff}call = 'N0CALL'\r\nptt = 'rts'\r\n").unwrap();
    let why = stderr_of_failure(home.path(), &["station"], 1);
    assert!(why.contains("line 2, key `ptt`: expected vox"), "{why}");
}

#[test]
fn the_check_refuses_a_longest_transmission_that_the_mode_cannot_use() {
    let home = tempfile::tempdir().unwrap();
    let check = |mode| ["station", "--check", "--call=N0CALL", "--max-transmit=5", mode];
    let why = stderr_of_failure(home.path(), &check("--mode=psk31"), 1);
    assert!(why.contains("max_transmit is 5 s, and this mode needs"), "{why}");
    reknit().args(check("--mode=afsk1200")).arg("--data-dir").arg(home.path()).assert().success();
}
