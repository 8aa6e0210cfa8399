// Ping and CQ: our own, and the CQs that were heard.

import { post } from "./api.js";
import { attempt, button, byId, clock, decibels, list, make, sentence, setText } from "./dom.js";
import { chosenPort, portBadge } from "./ports.js";
import { jobButton, jobName, jobState, waitingFor } from "./transfers.js";

const MOST_SHOWN = 30;

/** @typedef {{key: string, time: number, port: number, job?: Job, cq?: Cq}} Entry */

const to = byId("ping-to", HTMLInputElement);
/** @type {Job[]} */
let jobs = [];
/** @type {Cq[]} */
let cqs = [];

/** @param {Job} job */
function outcome(job) {
  if (job.reason) return sentence(job.reason);
  const there = job.snr_there_db === null ? "" : `heard there at ${decibels(job.snr_there_db)}`;
  const here = job.snr_here_db === null ? "" : `here at ${decibels(job.snr_here_db)}`;
  return waitingFor(job) || [there, here].filter(Boolean).join(", ");
}

const showRows = list(
  byId("hails"),
  (/** @type {Entry} */ entry) => entry.key,
  (row, { time, port, job: first, cq }) => {
    const title = cq ? `CQ from ${cq.call}` : first?.service === "cq" ? "Our CQ" : `Ping to ${first?.to}`;
    const about = make("span", "", cq ? decibels(cq.snr_db) : "");
    row.className = "line";
    row.append(make("div", "theirs", make("strong", "", title), make("p", "quiet", make("time", "", clock(time)), " ", about)), ...portBadge(port));
    if (cq) return row.append(button("Ping", () => post("ping", { to: cq.call, port })));
    const [state, [control, updateControl]] = [make("span", ""), jobButton()];
    row.append(state, control);
    return ({ job }) => {
      if (!job) return;
      setText(state, job.state === "delivered" ? "answered" : jobState(job));
      state.className = `badge ${job.state}`;
      setText(about, `· ${[jobName(job), outcome(job)].filter(Boolean).join(" · ")}`);
      updateControl(job);
    };
  },
);

function render() {
  const ours = jobs.map((job) => ({ key: `job${job.id}`, time: job.created, port: job.port, job }));
  const theirs = cqs.map((cq) => ({ key: `cq${cq.id}`, time: cq.time, port: cq.port, cq }));
  showRows([...ours, ...theirs].sort((a, b) => a.time - b.time).slice(-MOST_SHOWN).reverse());
}

/** @param {Job[]} all */
export function showPings(all) {
  jobs = all.filter(({ service }) => service === "ping" || service === "cq");
  render();
}

/** @param {Cq} cq */
export function addCq(cq) {
  cqs = [...cqs, cq].slice(-MOST_SHOWN);
  render();
}

export function clearCqs() {
  cqs = [];
  render();
}

byId("ping-form").onsubmit = (event) => {
  event.preventDefault();
  attempt(() => post("ping", { to: to.value, port: chosenPort() }));
};
byId("cq").onclick = () => attempt(() => post("cq", { port: chosenPort() }));
