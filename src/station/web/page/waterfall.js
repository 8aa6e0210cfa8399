// Each port's waterfall, and tuning by click or by key.

import { post } from "./api.js";
import { attempt, byId, make, setText } from "./dom.js";
import { chosenPort } from "./ports.js";

/** From the noise floor to this far above it, the colours run from dark to bright. */
const RANGE_DB = 36;
/** Our own signal has no noise, so it is shown from its peak to this far below. */
const SENT_RANGE_DB = 32;
const COLOURS = [[7, 17, 24], [14, 52, 78], [20, 128, 134], [96, 208, 170], [247, 200, 84], [255, 250, 235]];
const SENT_COLOURS = [[24, 14, 20], [58, 22, 32], [128, 42, 46], [204, 88, 66], [255, 176, 140]];
/** Enough for the tallest screen. A smaller one shows the newest. */
const ROWS = 480;
/** @type {Record<string, number | undefined>} */
const KEY_STEPS_HZ = { ArrowLeft: -5, ArrowDown: -5, ArrowRight: 5, ArrowUp: 5, PageDown: -100, PageUp: 100 };

const dial = byId("dial");
/** By port. @type {Map<number, {canvas: HTMLCanvasElement, spanHz: number, floorDb: number}>} */
const falls = new Map();
/** The chosen port, and the span of the scale under it. @type {Port | undefined} */
let port;
let spanHz = 0;

/**
 * @param {number[][]} colours
 * @param {number} share From 0 to 1.
 */
function colour(colours, share) {
  const at = Math.min(Math.max(share, 0), 0.999) * (colours.length - 1);
  const [from, to] = colours.slice(Math.floor(at));
  return [...from.map((value, part) => value + (to[part] - value) * (at % 1)), 255];
}

function drawScale() {
  const step = spanHz > 4000 ? 1000 * Math.ceil(spanHz / 7000) : 500;
  const ticks = [];
  for (let hz = step; hz < spanHz - step / 3; hz += step) {
    const tick = make("span", "", `${hz}`);
    tick.style.left = `${(100 * hz) / spanHz}%`;
    ticks.push(tick);
  }
  byId("scale").replaceChildren(...ticks);
}

/** @param {Spectrum} row */
export function addRow({ port: number, sent, span_hz: span, levels_db: levels }) {
  let fall = falls.get(number);
  if (fall?.spanHz !== span) {
    const canvas = Object.assign(make("canvas", ""), { width: levels.length, height: ROWS });
    falls.set(number, (fall = { canvas, spanHz: span, floorDb: NaN }));
    if (port) showTuning(port);
  }
  let pixels;
  if (sent) {
    const lowest = Math.max(...levels, -60) - SENT_RANGE_DB;
    pixels = levels.flatMap((level) => colour(SENT_COLOURS, (level - lowest) / SENT_RANGE_DB));
  } else {
    // A low quantile is noise, even when a signal fills half of the band.
    const quiet = [...levels].sort((a, b) => a - b)[Math.floor(levels.length * 0.3)];
    const floorDb = Math.abs(quiet - fall.floorDb) < 12 ? fall.floorDb + 0.05 * (quiet - fall.floorDb) : quiet;
    pixels = levels.flatMap((level) => colour(COLOURS, (level - floorDb + 2) / RANGE_DB));
    fall.floorDb = floorDb;
  }
  const context = fall.canvas.getContext("2d");
  context?.drawImage(fall.canvas, 0, 1);
  context?.putImageData(new ImageData(Uint8ClampedArray.from(pixels), levels.length), 0, 0);
}

/**
 * @param {string} id
 * @param {number | null} hz
 */
function mark(id, hz) {
  byId(id).hidden = hz === null || !spanHz;
  if (hz !== null && spanHz) byId(id).style.left = `${(100 * hz) / spanHz}%`;
}

/**
 * Its signal fills most of a sideband filter, so a click on it would only lose the other station.
 * @param {string} mode
 */
const isWide = (mode) => ["hf2300", "datac", "datac1"].includes(mode);

/** @param {Port} port */
function describe({ mode, centre_hz: centre, tx_centre_hz: txCentre, fixed_tones: fixed }) {
  if (centre === null) return "This mode needs no tuning";
  const apart = txCentre === null || txCentre === centre ? "" : `, sending on ${Math.round(txCentre)} Hz`;
  const how = fixed ? "FM tones need no tuning" : `${isWide(mode) ? "use" : "click or use"} the arrow keys to tune`;
  return `${Math.round(centre)} Hz${apart} · ${how}`;
}

const isTunable = () => port !== undefined && port.centre_hz !== null && !port.fixed_tones && spanHz > 0;

/** @param {Port} chosen */
export function showTuning(chosen) {
  port = chosen;
  const { centre_hz: centre, tx_centre_hz: txCentre, start_centres_hz: start } = port;
  const fall = falls.get(chosenPort());
  if (byId("waterfall").firstChild !== (fall?.canvas ?? null)) {
    byId("waterfall").replaceChildren(...(fall ? [fall.canvas] : []));
    spanHz = fall?.spanHz ?? 0;
    drawScale();
  }
  byId("band").hidden = port.tnc;
  dial.classList.toggle("wide", isWide(port.mode));
  byId("no-audio").hidden = port.level_db !== null || port.transmitting;
  setText(byId("tuning"), describe(port));
  mark("marker", centre);
  mark("tx-marker", txCentre === centre ? null : txCentre);
  byId("reset").hidden = !start || (start[0] === centre && start[1] === txCentre);
  if (start) setText(byId("reset"), `Reset to ${Math.round(start[0])} Hz`);
  const now = isTunable() ? `${Math.round(centre ?? 0)}` : null;
  Object.assign(dial, {
    role: now ? "slider" : "img",
    tabIndex: now ? 0 : -1,
    ariaLabel: now ? "Centre frequency" : "Waterfall",
    ariaValueMax: now && `${spanHz}`,
    ariaValueNow: now,
    ariaValueText: now && `${now} hertz`,
  });
}

/** @param {number} hz */
function tune(hz) {
  if (!port || !isTunable()) return;
  // Keys may repeat faster than the station answers.
  port = { ...port, centre_hz: hz };
  attempt(() => post("tune", { hz: Math.round(hz), port: chosenPort() }));
}

const reset = () => attempt(() => post("tune", { reset: true, port: chosenPort() }));

byId("reset").onclick = () => {
  // The button is about to go.
  dial.focus();
  reset();
};
dial.addEventListener("click", (event) => {
  if (!port || isWide(port.mode)) return;
  const box = dial.getBoundingClientRect();
  tune((spanHz * (event.clientX - box.left)) / box.width);
});
dial.addEventListener("keydown", (event) => {
  const step = KEY_STEPS_HZ[event.key];
  if (!isTunable() || !(step || event.key === "Home")) return;
  event.preventDefault();
  if (step) tune((port?.centre_hz ?? 0) + step);
  else reset();
});
