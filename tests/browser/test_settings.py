"""The first run and the settings, on ALSA's null device."""

import re
import socket
import subprocess
import threading
import tomllib

import pytest
from conftest import REKNIT
from playwright.sync_api import expect

QUIET = ["--kiss", "off", "--agw", "off"]


@pytest.fixture
def run(tmp_path):
    processes = []

    def run(*args):
        """Gives the first link that the station prints."""
        command = [REKNIT, "station", "--data-dir", tmp_path, *QUIET, *args]
        processes.append(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
        return next(link[0] for line in processes[-1].stderr if (link := re.search(r"http://[^\s,]+", line)))

    yield run
    for process in processes:
        process.terminate()
        assert process.wait() == 0


@pytest.fixture
def rigctld():
    """A stand-in that gives its port, and the commands that it has had."""
    commands, dial = [], ["7040000"]

    def talk(connection):
        try:
            for line in connection.makefile():
                commands.append(line.strip())
                dial.extend(re.findall(r"^F (\d+)", line))
                answers = {"\\chk_vfo": "0", "t": "1", "f": dial[-1]}
                connection.sendall(f"{answers.get(line.strip(), 'RPRT 0')}\n".encode())
        except ConnectionError:
            pass

    def serve():
        while True:
            threading.Thread(target=talk, args=[listener.accept()[0]], daemon=True).start()

    listener = socket.create_server(("127.0.0.1", 0))
    threading.Thread(target=serve, daemon=True).start()
    return listener.getsockname()[1], commands


def test_the_first_run_leads_to_a_station_and_its_file(run, visit, tmp_path):
    page, file = visit(run("--setup", "0")), tmp_path / "reknit.toml"
    expect(page.get_by_label("Mode")).to_be_visible()
    for command in ["status", "cq", "listen"]:
        said = subprocess.run([REKNIT, command, "--data-dir", tmp_path], capture_output=True, text=True, check=False)
        assert f"waiting to be set up: open {page.url.partition('settings')[0]}\n" in said.stdout + said.stderr
    page.get_by_label("Mode").select_option("afsk1200")
    for wrong in ["n0call-77", "n0call/"]:
        page.get_by_label("Call sign").fill(wrong)
        expect(page.locator("#set-call:invalid")).to_be_visible()
    page.get_by_label("Call sign").fill("n0call-7")
    page.get_by_role("button", name="Next").click()
    page.get_by_label("The card").select_option("null")
    assert not file.exists()
    page.get_by_role("button", name="Next").click()

    expect(page.locator("#running")).to_have_text("N0CALL-7 in afsk1200")
    page.get_by_role("button", name="Save and test").click()
    expect(page.locator("#outcome")).to_contain_text("The radio should transmit")
    page.get_by_role("button", name="Next").click()
    page.get_by_role("slider").fill("-20")
    expect(page.locator("#outcome")).to_have_text("Saved.")
    page.get_by_role("button", name="Finish").click()
    expect(page.locator("#call")).to_have_text("N0CALL-7")

    keys = tomllib.loads(file.read_text())
    assert keys.pop("http") in page.url
    assert keys == {"call": "N0CALL-7", "mode": "afsk1200", "audio": "null", "volume": 10}
    assert "# Your call sign" in file.read_text()


def test_settings_keep_the_file_and_a_working_station(run, visit, rigctld, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        http = probe.getsockname()[1]
    (port, commands), file = rigctld, tmp_path / "reknit.toml"
    text = f'# Shack\ncall = "N0CALL"\nmode  = "afsk1200"  # VHF\naudio = "null"\nptt = "rigctld:127.0.0.1:{port}"\n'
    file.write_text(text)
    page = visit(run("--http", str(http)))
    page.goto(f"{page.url}settings.html")
    outcome, save = page.locator("#outcome"), page.locator("#step-call .primary")

    expect(page.locator("#rig-now")).to_have_text("7040.000 kHz")
    page.get_by_label("New frequency").fill("14070.15")
    page.keyboard.press("Enter")
    expect(page.locator("#rig-now")).to_have_text("14070.150 kHz")
    page.get_by_label("New frequency").fill("7045,5")
    page.keyboard.press("Enter")
    expect(page.locator("#rig-now")).to_have_text("7045.500 kHz")

    file.write_text(broken := text + f'kiss_pty = "{tmp_path}/missing/tnc"\n')
    page.get_by_label("Mode").select_option("afsk300")
    save.click()
    expect(outcome).to_contain_text("edited meanwhile")
    save.click()
    expect(outcome).to_contain_text(re.compile("Nothing was changed.*missing/tnc"))
    expect(page.locator("#running")).to_have_text("N0CALL in afsk1200")
    assert file.read_text() == broken

    file.write_text(text)
    page.reload()
    page.get_by_label("Mode").select_option("afsk300")
    save.click()
    expect(outcome).to_have_text("Saved.")
    expect(page.locator("#running")).to_have_text("N0CALL in afsk300")
    assert file.read_text() == text.replace("afsk1200", "afsk300")

    page.get_by_role("button", name="Stop transmitting").click()
    expect(page.get_by_role("switch")).to_be_checked()
    page.get_by_role("button", name="Send a tone").click()
    expect(outcome).to_contain_text("silent")
    assert "T 1" not in commands
