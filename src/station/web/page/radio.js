// The live parts of the settings page: the lamp, Stop, the receive level, the tone and the rig's frequency.

import { get, post } from "./api.js";
import { attempt, byId, list, sentence, setText } from "./dom.js";

/** Each reading is a command on the radio's CAT link, which PTT shares. */
const RIG_POLL_MS = 3000;

const silent = byId("silent", HTMLInputElement);
silent.addEventListener("click", (event) => {
  // The switch shows what the station says, and not what was asked of it.
  const wanted = silent.checked;
  event.preventDefault();
  attempt(() => post("silent", { silent: wanted }));
});
byId("stop").onclick = () => attempt(() => post("stop"));

const showProblems = list(
  byId("problems"),
  (/** @type {string} */ text) => text,
  (row, text) => {
    row.className = "banner theirs";
    row.append(sentence(text));
  },
);

/** @param {number | null} level */
function verdict(level) {
  if (level === null || level <= -60) return "none";
  return `${level} dB: ${level > -3 ? "too loud" : level < -30 ? "too quiet" : "good"}`;
}

let transmitting = false;

/** @param {Status & Port} status It describes port 0 too. */
export function showLive(status) {
  transmitting = status.transmitting;
  const hasSeveral = status.ports.length > 1;
  setText(byId("running"), `${hasSeveral ? "Port 0: " : ""}${status.call} in ${status.mode}`);
  setText(byId("port-count"), `${status.ports.length}`);
  byId("several").hidden = !hasSeveral;
  byId("transmit").classList.toggle("lit", transmitting);
  byId("transmit").ariaLabel = transmitting ? "Transmitting" : "Not transmitting";
  silent.checked = status.silent;
  byId("heard-level", HTMLMeterElement).value = status.level_db ?? -60;
  setText(byId("heard-text"), verdict(status.level_db));
  showProblems([...status.problems, ...(status.silent ? ["this station is silent: switch Silent off to test it"] : [])]);
}

/** @param {{hz: number}} rig */
function showFrequency({ hz }) {
  setText(byId("rig-now"), `${(hz / 1000).toFixed(3)} kHz`);
}

export async function tuneRig() {
  // In many countries a phone's number pad has a comma and no point.
  const khz = Number(byId("rig-khz", HTMLInputElement).value.replace(",", "."));
  showFrequency(await post("rig", { hz: Math.round(khz * 1000) }));
}

export async function followRig() {
  for (;;) {
    const isWanted = !byId("rig").hidden && !document.hidden && !transmitting;
    if (isWanted) await get("rig").then(showFrequency, (error) => setText(byId("rig-now"), `an unknown frequency: ${error.message}`));
    await new Promise((resolve) => setTimeout(resolve, isWanted ? RIG_POLL_MS : RIG_POLL_MS / 10));
  }
}
