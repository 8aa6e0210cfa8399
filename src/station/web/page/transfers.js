// Transfers and broadcasts in both directions, each with the map of its cells.

import { post } from "./api.js";
import { attempt, button, byId, duration, list, make, notify, sentence, setText, size } from "./dom.js";
import { portBadge } from "./ports.js";

const FINISHED_SHOWN = 4;
/** Longer maps get smaller cells. */
const FEW_CELLS = 160;
const CELL_NAMES = { r: "received", f: "repaired", d: "damaged", m: "missing", s: "sent", w: "waiting" };

/** @typedef {{key: string | number, job?: Job, activity?: Activity, ended?: number, arrived?: boolean}} Entry */

/**
 * Files on their way in, by key. One that has ended stays for a while, so that its repairs can be
 * seen. `after` is the latest arrival in the inbox before it.
 * @type {Map<string, {activity: Activity, after: number, ended?: number}>}
 */
const incoming = new Map();

/**
 * What the station's notices, the waits of other jobs and `reknit queue` call it.
 * @param {Job} job
 */
export function jobName({ id }) {
  return `job\u00a0${id}`;
}

/** @param {Job} job */
export function waitingFor({ waiting_for: cause }) {
  return cause ? `waiting for ${cause}` : "";
}

/**
 * The station counts a job as sending once it has taken it up, though it may still wait.
 * @param {Job} job
 */
export function jobState({ state, waiting_for: cause }) {
  return cause && state === "sending" ? "waiting" : state;
}

/**
 * A job's one button: it cancels while the job is open, and retries after a failure.
 * @returns {[HTMLButtonElement, (job: Job) => void]}
 */
export function jobButton() {
  let route = "";
  const node = button("", () => post(route));
  return [
    node,
    ({ id, state, finished }) => {
      route = `jobs/${id}/${finished === null ? "cancel" : "retry"}`;
      node.hidden = state === "delivered" || state === "sent";
      setText(node, finished === null ? "Cancel" : "Retry");
    },
  ];
}

/**
 * @param {HTMLElement} map
 * @param {string} cells
 */
function drawCells(map, cells) {
  if (map.dataset.cells === cells) return;
  map.dataset.cells = cells;
  map.hidden = !cells;
  map.classList.toggle("many", cells.length > FEW_CELLS);
  map.replaceChildren(...[...cells].map((letter) => make("i", `cell ${letter}`)));
  const counts = Object.entries(CELL_NAMES).map(([letter, name]) => `${cells.split(letter).length - 1} ${name}`);
  map.role = "img";
  map.title = map.ariaLabel = `Cells: ${counts.filter((count) => !count.startsWith("0 ")).join(", ")}`;
}

/** @param {Entry} entry */
function describe({ job, activity, ended }) {
  const { service, peer = "" } = job ? { service: job.service, peer: job.to } : (activity ?? {});
  const kind = service === "broadcast" ? "Broadcast" : "File";
  const parts = [job ? `${kind} to ${peer || "everyone"}` : `${kind} from ${peer || "a station not yet known"}`];
  if (job) parts.push(size(job.size), jobName(job));
  if (job?.reason) parts.push(sentence(job.reason));
  if (ended) return parts.join(" · ");
  if (activity?.total) parts.push(`${Math.floor((100 * activity.done) / activity.total)}% across`);
  if (activity?.seconds_left) parts.push(`about ${duration(activity.seconds_left)} left`);
  if (job?.waiting_for) parts.push(waitingFor(job));
  return parts.join(" · ");
}

const showEntries = list(
  byId("transfers"),
  (/** @type {Entry} */ { key }) => key,
  (row, first) => {
    const [name, state] = [make("strong", "theirs"), make("span", "")];
    const [map, about] = [make("div", "cells"), make("p", "quiet theirs")];
    const refuse = () => post("refuse", { key: first.activity?.key });
    const [control, updateControl] = first.job ? jobButton() : [button("Cancel", refuse)];
    row.append(make("div", "line", name, ...portBadge((first.job ?? first.activity)?.port ?? 0), state, control), map, about);
    return (entry) => {
      const { job, activity, ended, arrived } = entry;
      const isWhole = arrived || job?.state === "delivered";
      setText(name, `${job ? "↑" : "↓"} ${job?.name ?? (activity?.name || "(name not yet known)")}`);
      setText(state, !job && ended ? (arrived ? "delivered" : "ended") : (activity?.stage ?? (job ? jobState(job) : "")));
      state.className = `badge ${isWhole ? "delivered" : (job?.state ?? "")}`;
      setText(about, describe(entry));
      // A finished job keeps its last map, so that its repairs can still be seen.
      const cells = activity?.cells ?? map.dataset.cells ?? "";
      drawCells(map, isWhole ? cells.replace(/[^f]/g, "r") : cells);
      if (job) updateControl?.(job);
      else control.hidden = Boolean(ended);
    };
  },
);

/**
 * @param {Activity[]} activities
 * @param {Received[]} inbox
 * @returns {Entry[]}
 */
function followIncoming(activities, inbox) {
  const present = activities.filter(({ job }) => job === null);
  for (const activity of present) {
    const known = incoming.get(activity.key);
    incoming.set(activity.key, { activity, after: known && !known.ended ? known.after : (inbox.at(-1)?.id ?? 0) });
  }
  for (const [key, file] of incoming) {
    if (present.includes(file.activity)) continue;
    file.ended ??= Date.now() / 1000;
    if (file.activity.service === "message") incoming.delete(key);
  }
  const ended = [...incoming].filter(([, file]) => file.ended);
  for (const [key] of ended.slice(0, -FINISHED_SHOWN)) incoming.delete(key);
  return [...incoming].map(([key, { activity, after, ended }]) => {
    // The inbox may have changed the name.
    const isIt = (/** @type {Received} */ { id, service, from, name }) =>
      id > after && service === activity.service && (service === "transfer" ? from === activity.peer : name === activity.name);
    return { key, activity, ended, arrived: Boolean(ended) && inbox.some(isIt) };
  });
}

/**
 * @param {Job[]} jobs
 * @param {Activity[]} activities
 * @param {Received[]} inbox
 */
export function showTransfers(jobs, activities, inbox) {
  const outgoing = jobs.filter(({ name }) => name !== null).map((job) => {
    const activity = job.finished === null ? activities.find((activity) => activity.job === job.id) : undefined;
    return { key: job.id, job, activity, ended: job.finished ?? undefined };
  });
  const files = [...followIncoming(activities, inbox), ...outgoing];
  const finished = files.filter(({ ended }) => ended).sort((a, b) => (a.ended ?? 0) - (b.ended ?? 0));
  showEntries([...files.filter(({ ended }) => !ended), ...finished.slice(-FINISHED_SHOWN).reverse()]);
}

byId("repair").onclick = () =>
  attempt(async () => {
    await post("repair");
    notify("the station will ask for what is missing of its broadcasts", false);
  });
