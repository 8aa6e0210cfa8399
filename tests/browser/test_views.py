"""The parts of the page that appear only where they apply."""

import random
import re
import socket
import subprocess
import threading
import wave
from contextlib import ExitStack
from subprocess import DEVNULL, PIPE

import pytest
from conftest import BLOCK, REKNIT
from playwright.sync_api import expect

MARKUP = "<img src=x onerror=alert(1)><b>"
PSK_PORT = '[port.1]\nmode = "psk31"\naudio = "stdio"\nrate = 8000\n'


def kiss(source, path, text):
    names = [name.partition("-") for name in ["APRS", source, *path]]
    head = bytearray(
        b"".join(bytes(ord(c) << 1 for c in f"{call:6}") + bytes([0x60 | int(ssid or 0) << 1]) for call, _, ssid in names)
    )
    head[-1] |= 1
    return b"\xc0\x00" + head + b"\x03\xf0" + text.encode() + b"\xc0"


def server():
    listener = socket.create_server(("127.0.0.1", 0))
    listener.settimeout(60)
    return listener


@pytest.fixture
def two_ports(start, tmp_path):
    """An iGate and digipeater on a mock TNC and a mock server, with PSK31 on port 1. Gives the station, the TNC's
    socket, and audio that port 1 has yet to hear."""
    (tmp_path / "two.toml").write_text(PSK_PORT)
    with server() as tncs, server() as gates:
        args = ["--http", "0", "--config", tmp_path / "two.toml", "--position", "42.0 -71.0", "--digipeat"]
        args += ["--igate", f"127.0.0.1:{gates.getsockname()[1]}", "--igate-passcode", "13023"]
        audio, done = bytearray(), threading.Event()
        station = start("N0CALL", *args, radio=("--tnc", f"tcp:127.0.0.1:{tncs.getsockname()[1]}"))

        def play():
            while not done.wait(0.005):
                block = audio[: len(BLOCK)]
                del audio[: len(block)]
                station.exchange(bytes(block).ljust(len(BLOCK), b"\0"))

        player = threading.Thread(target=play)
        player.start()
        try:
            with tncs.accept()[0] as tnc, gates.accept()[0] as gate:
                gate.sendall(b"# mock\r\n# logresp N0CALL verified, server MOCK\r\n")
                yield station, tnc, audio
        finally:
            done.set()
            player.join()


def test_each_port_is_shown_tuned_and_sent_on(two_ports, visit, tmp_path):
    station, _, audio = two_ports
    page = visit(station.url)
    expect(page.locator("#ports button")).to_have_text([re.compile("afsk1200 by TNC"), re.compile("psk31")])
    expect(page.locator("#band")).to_be_hidden()
    expect(page.locator("#text")).to_be_hidden()
    page.get_by_role("button", name="Port 1").press("Enter")
    expect(page.locator("#mode")).to_have_text("psk31")
    expect(page.get_by_role("slider")).to_be_visible()

    encode = [REKNIT, "encode", "--mode", "psk31", "--rate", "8000", "--output", tmp_path / "text.wav"]
    subprocess.run(encode, input=b"cq cq de <b>n1call\n", check=True)
    with wave.open(str(tmp_path / "text.wav")) as file:
        audio.extend(file.readframes(file.getnframes()))
    expect(page.locator("#lines")).to_contain_text("de <b>n1call")

    start = page.locator("#tuning").inner_text()
    page.get_by_role("slider").click()
    page.keyboard.press("PageUp")
    expect(page.locator("#tuning")).to_contain_text(re.compile(r"^1(69|70)\d Hz"))
    page.get_by_role("button", name="Reset").click()
    expect(page.locator("#tuning")).to_have_text(start)
    expect(page.locator("#reset")).to_be_hidden()

    page.get_by_role("button", name="Call CQ").click()
    expect(page.locator("#hails")).to_contain_text(re.compile(r"job\s1.*port 1"))
    expect(page.locator("#frames li").filter(has_text="CQ")).to_contain_text("port 1sent")

    page.get_by_role("link", name="Settings").click()
    expect(page.get_by_text("2 radio ports, and these settings are for port 0 alone")).to_be_visible()


def test_a_click_does_not_tune_a_mode_that_fills_the_band(start, visit, tmp_path):
    (tmp_path / "hf.toml").write_text(PSK_PORT.replace("psk31", "hf2300"))
    with server() as tncs:
        radio = ("--tnc", f"tcp:127.0.0.1:{tncs.getsockname()[1]}")
        station = start("N0CALL", "--http", "0", "--config", tmp_path / "hf.toml", radio=radio)
        page = visit(station.url)
        page.get_by_role("button", name="Port 1").click()
        for _ in range(2000):
            station.exchange(BLOCK)
            if page.get_by_role("slider").is_visible():
                break
        page.get_by_role("slider").click(position={"x": 200, "y": 20})
        with page.expect_request("**/tune") as tuning:
            page.keyboard.press("ArrowRight")
        assert tuning.value.post_data_json["hz"] == 1505


def test_aprs_stations_are_placed_and_the_counts_rise(two_ports, visit):
    station, tnc, _ = two_ports
    page = visit(station.url, viewport={"width": 360, "height": 640})
    expect(page.locator("#igate")).to_contain_text("iGate connected")
    tnc.sendall(kiss("N1CALL", ["WIDE1-1"], f"!4230.00N/07100.00W-{MARKUP}") + kiss("N2CALL", [], "!4200.00N/07050.00W>"))
    expect(page.locator("#placed .line")).to_have_text(["N2CALL13.8 km · 90° E", "N1CALL55.6 km · 0° N"])
    expect(page.locator("#placed")).to_contain_text(MARKUP)
    expect(page.locator("#aprs-counts")).to_contain_text("1 digipeated")
    expect(page.locator("#aprs-counts")).to_contain_text("2 gated to the server")
    page.locator("#range").select_option("30")
    east, north = (page.locator(f"#plot [data-call={call}] circle") for call in ["N2CALL", "N1CALL"])
    places = [float(dot.get_attribute(axis)) for dot in (east, north) for axis in ("cx", "cy")]
    assert places == pytest.approx([46, 0, 0, -100], abs=0.1)
    expect(north).to_have_class("beyond")
    expect(page.locator("main img, main b")).to_have_count(0)
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_pings_cqs_and_unread_messages_show(pair, visit):
    ours, theirs = (visit(station.url) for station in pair)
    ours.get_by_role("button", name="Call CQ").click()
    for part in ["#ports", "#aprs", "#text", "#quality", "#connected"]:
        expect(ours.locator(part)).to_be_hidden()
    theirs.locator("#hails li").filter(has_text="CQ from N0CALL").get_by_role("button", name="Ping").click()
    expect(theirs.locator("#hails")).to_contain_text(re.compile(r"heard there at \d+ dB, here at \d+ dB"))

    theirs.evaluate("document.hasFocus = () => false")
    ours.request.post(f"{ours.url}api/messages", data={"to": "N1CALL", "text": "hello"})
    expect(theirs).to_have_title("(1) N1CALL · reknit")
    theirs.evaluate("delete document.hasFocus; window.dispatchEvent(new Event('focus'))")
    expect(theirs).to_have_title("N1CALL · reknit")


def test_a_transfer_and_a_session_are_charted_also_on_a_page_that_opens_late(pair, visit):
    watcher = visit(pair[1].url)
    watcher.request.post(f"{pair[0].url}api/transfers?to=N1CALL&name=a", data=random.Random(1).randbytes(900))
    expect(watcher.locator("#links")).to_contain_text("ended")
    expect(watcher.get_by_role("img", name=re.compile(r"speed from \d{3,4} "))).to_be_visible()
    page = visit(pair[0].url)
    expect(page.locator("#links li")).to_contain_text(re.compile(r"Transfer with N1CALLendedafsk1200.* bit/s · SNR \d+ dB"))
    expect(page.get_by_role("img", name=re.compile(r"speed from \d{3,4} .* throughput from \d{3} "))).to_be_visible()
    expect(page.get_by_role("img", name="SNR from")).to_be_visible()

    with ExitStack() as stack:

        def run(station, *args):
            command = [REKNIT, *args, "--data-dir", station.folder]
            process = stack.enter_context(subprocess.Popen(command, stdin=PIPE, stdout=DEVNULL, stderr=PIPE))
            stack.callback(process.terminate)
            return process

        run(pair[1], "listen")
        # A call that comes before the listener is refused.
        callers = (run(pair[0], "connect", "N1CALL") for _ in range(20))
        end = next(caller for caller in callers if any(b"connected to" in line for line in caller.stderr))
        end.stdin.write(bytes(300))
        end.stdin.flush()
        expect(page.locator("#sessions")).to_contain_text("N0CALL ↔ N1CALLconnectedStream · 300 B sent")
        expect(page.locator("#links li").first).to_contain_text(re.compile("Stream with N1CALLopen.* bit/s .* 300 B in"))
    expect(page.locator("#connected")).to_be_hidden()
