// Sessions, and how each transfer or session runs over time.

import { chart, roundUp } from "./chart.js";
import { byId, clock, decibels, duration, list, make, setText, size } from "./dom.js";
import { portBadge } from "./ports.js";

const ENDED_SHOWN = 2;
/** As many as the station keeps. */
const MOST_LINKS = 16;
/** Data crosses in bursts, so throughput is a mean over at least this long, and this share of the link's time. */
const [SHORTEST_MEAN_SECONDS, SHORTEST_MEAN_SHARE] = [5, 1 / 20];
/** @type {Record<string, string | undefined>} */
const KINDS = { transfer: "Transfer", stream: "Stream", ax25: "AX.25 link" };

/** By id. @type {Map<number, Link>} */
const links = new Map();

/**
 * Steps in bit/s, whose area is the bytes that crossed.
 * @param {Sample[]} samples
 * @param {number} seconds
 * @returns {Series["points"]}
 */
function throughput(samples, seconds) {
  const shortest = Math.max(SHORTEST_MEAN_SECONDS, seconds * SHORTEST_MEAN_SHARE);
  const edges = samples.slice(0, 1);
  samples.forEach((sample, index) => {
    const [from, rose] = [edges[edges.length - 1], index > 0 && sample.bytes > samples[index - 1].bytes];
    if (!rose) return;
    // A step that is still too short grows.
    if (edges.length > 1 && from.seconds - edges[edges.length - 2].seconds < shortest) edges.pop();
    edges.push(sample);
  });
  if (edges.length > 2 && edges[edges.length - 1].seconds - edges[edges.length - 2].seconds < shortest) edges.splice(-2, 1);
  return edges.slice(1).flatMap((to, index) => {
    const from = edges[index];
    const rate = (8 * Math.max(to.bytes - from.bytes, 0)) / Math.max(to.seconds - from.seconds, 1);
    return /** @type {Series["points"]} */ ([[from.seconds, rate], [to.seconds, rate]]);
  });
}

/** @typedef {import("./chart.js").Series} Series */

/**
 * @param {Sample[]} samples
 * @param {"bits_per_second" | "snr_db"} field
 * @returns {Series["points"]}
 */
function measured(samples, field) {
  return samples.flatMap((sample) => (sample[field] === null ? [] : [[sample.seconds, sample[field]]]));
}

/** @param {Sample[]} samples */
function charts(samples) {
  const seconds = Math.max(samples[samples.length - 1].seconds, 1);
  const speeds = measured(samples, "bits_per_second");
  // A file's receiver knows the speed of the first burst only at its end.
  if (speeds[0]?.[0] > 0) speeds.unshift([0, speeds[0][1]]);
  const rates = [
    { name: "speed", points: speeds },
    { name: "throughput", points: throughput(samples, seconds) },
  ];
  const fastest = Math.max(10, ...rates.flatMap(({ points }) => points.map(([, rate]) => rate)));
  const snr = measured(samples, "snr_db");
  const levels = snr.map(([, db]) => db);
  const [low, high] = [5 * Math.floor((Math.min(...levels) - 1) / 5), 5 * Math.ceil((Math.max(...levels) + 1) / 5)];
  return [...chart(rates, [0, roundUp(fastest)], "bit/s", seconds), ...chart([{ name: "SNR", points: snr }], [low, high], "dB", seconds)];
}

/** @param {Link} link */
function describe({ scheme, samples, started }) {
  const [first, last] = [samples[0], samples[samples.length - 1]];
  const bytes = Math.max(last.bytes - first.bytes, 0);
  const mean = bytes && last.seconds >= 1 ? `, ${Math.round((8 * bytes) / last.seconds)} bit/s in all` : "";
  const snr = last.snr_db === null ? "" : `SNR ${decibels(last.snr_db)}`;
  return [scheme, snr, `${size(bytes)} in ${duration(last.seconds)}${mean}`, `began ${clock(started)}`].filter(Boolean).join(" · ");
}

const showRows = list(
  byId("links"),
  (/** @type {Link} */ link) => link.id,
  (row, { kind, peer, port }) => {
    const [state, about, plots] = [make("span", "badge"), make("p", "quiet theirs"), make("div", "charts")];
    row.append(make("div", "line", make("strong", "theirs", `${KINDS[kind] ?? kind} with ${peer}`), ...portBadge(port), state), about, plots);
    /** @type {Link | undefined} */
    let drawn;
    return (link) => {
      if (link === drawn) return;
      drawn = link;
      setText(state, link.ended ? "ended" : "open");
      state.classList.toggle("delivered", !link.ended);
      setText(about, describe(link));
      plots.replaceChildren(...charts(link.samples));
    };
  },
);

function render() {
  const latest = [...links.values()].reverse();
  showRows([...latest.filter(({ ended }) => !ended), ...latest.filter(({ ended }) => ended).slice(0, ENDED_SHOWN)]);
  byId("quality").hidden = !links.size;
}

/** @param {Link} link */
export function addLink(link) {
  links.set(link.id, link);
  if (links.size > MOST_LINKS) {
    const all = [...links.values()];
    links.delete((all.find(({ ended }) => ended) ?? all[0]).id);
  }
  render();
}

export function clearLinks() {
  links.clear();
  render();
}

const showSessionRows = list(
  byId("sessions"),
  (/** @type {Session & {port: number}} */ { port, kind, local, remote }) => [port, kind, local, remote].join(),
  (row, { port, kind, local, remote }) => {
    const [state, about] = [make("span", "badge"), make("p", "quiet theirs")];
    row.append(make("div", "line", make("strong", "theirs", `${local} ↔ ${remote}`), ...portBadge(port), state), about);
    return (session) => {
      setText(state, session.connected ? "connected" : "calling");
      state.classList.toggle("delivered", session.connected);
      const parts = [KINDS[kind] ?? kind, `${size(session.sent_bytes)} sent`, `${size(session.received_bytes)} received`];
      if (session.outstanding_bytes) parts.push(`${size(session.outstanding_bytes)} to go`);
      setText(about, parts.join(" · "));
    };
  },
);

/** @param {Status} status */
export function showSessions({ ports }) {
  const sessions = ports.flatMap(({ sessions }, port) => sessions.map((session) => ({ ...session, port })));
  showSessionRows(sessions);
  byId("connected").hidden = !sessions.length;
}
