// Conversations: the messages to and from one station at a time.

import { post } from "./api.js";
import { attempt, button, byId, clock, isWatched, list, make, setText } from "./dom.js";
import { showUnread } from "./header.js";
import { chosenPort } from "./ports.js";
import { jobButton, jobName, jobState, waitingFor } from "./transfers.js";

const LONGEST_BYTES = 4000;

/** @typedef {{key: string, peer: string, text: string, time: number, job?: Job, stage?: string}} Message */

const [to, text] = [byId("message-to", HTMLInputElement), byId("message-text", HTMLInputElement)];
const conversation = byId("conversation");
/** @type {Message[]} */
let messages = [];
/** The keys of the messages that have been on show, or were there when the page opened. @type {Set<string> | undefined} */
let seen;

const chosen = () => to.value.trim().toUpperCase().replace(/-0$/, "");
const isUnread = (/** @type {Message} */ { job, key }) => !job && !seen?.has(key);

const showPeers = list(
  byId("peers"),
  (/** @type {string} */ peer) => peer,
  (row, peer) => {
    const choose = button(peer, () => {
      to.value = peer;
      render();
    });
    row.append(choose);
    return () => {
      choose.ariaPressed = `${peer === chosen()}`;
      choose.classList.toggle("unread", messages.some((message) => message.peer === peer && isUnread(message)));
    };
  },
);

const showConversation = list(
  conversation,
  (/** @type {Message} */ message) => message.key,
  (row, first) => {
    const about = make("p", "quiet", clock(first.time));
    row.append(make("p", "theirs", first.text), about);
    if (!first.job) return;
    const [state, reason, [control, updateControl]] = [make("span", ""), make("span", ""), jobButton()];
    row.className = "ours";
    about.append(` · ${jobName(first.job)} `, state, " ", reason, control);
    return ({ job, stage }) => {
      if (!job) return;
      setText(state, (job.finished === null && stage) || jobState(job));
      state.className = `badge ${job.state}`;
      setText(reason, job.reason ?? waitingFor(job));
      updateControl(job);
    };
  },
);

function render() {
  const shown = messages.filter(({ peer }) => peer === chosen());
  const grew = shown.length !== conversation.children.length;
  if (isWatched()) shown.forEach(({ key }) => seen?.add(key));
  showUnread("messages", messages.filter(isUnread).length);
  showPeers([...new Set(messages.map(({ peer }) => peer))].sort());
  showConversation(shown);
  if (grew) conversation.scrollTop = conversation.scrollHeight;
}

/**
 * @param {Job[]} jobs
 * @param {Received[]} inbox
 * @param {Activity[]} activities
 */
export function showMessages(jobs, inbox, activities) {
  const stage = (/** @type {Job} */ job) => activities.find((activity) => activity.job === job.id)?.stage;
  messages = [
    ...inbox.flatMap(({ id, from, text, time }) => (text === null ? [] : { key: `in${id}`, peer: from, text, time })),
    ...jobs.flatMap((job) =>
      job.text === null ? [] : { key: `out${job.id}`, peer: job.to, text: job.text, time: job.created, job, stage: stage(job) },
    ),
  ].sort((a, b) => a.time - b.time);
  seen = new Set(messages.map(({ key }) => key).filter((key) => !seen || seen.has(key)));
  if (!to.value && document.activeElement !== to) to.value = messages.at(-1)?.peer ?? "";
  render();
}

to.oninput = render;
text.oninput = () => {
  const room = LONGEST_BYTES - new TextEncoder().encode(text.value).length;
  setText(byId("room"), room < LONGEST_BYTES / 4 ? `(${room} bytes left)` : "");
  text.setCustomValidity(room < 0 ? `A message has at most ${LONGEST_BYTES} bytes. Shorten it, or send it as a file.` : "");
};
byId("message-form").onsubmit = (event) => {
  event.preventDefault();
  attempt(async () => {
    await post("messages", { to: to.value, text: text.value, port: chosenPort() });
    text.value = "";
    setText(byId("room"), "");
  });
};
