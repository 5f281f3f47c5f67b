// A disk fleet's life, for the durability on the slider.

import { byId, input, latestOnly, make, meter, showFigure, table } from "./page.js";

/** @typedef {{age: string, can_watch: boolean, from: string, to: string, traffic: {text: string, share: number}[]}} Change */

const ask = latestOnly();
const METHODS = ["Re-encoding", "Whole shards", "Bandwidth-optimal", "Direct route"];

/** @param {Change} change */
function row({ age, can_watch, from, to, traffic }) {
  const watch = make("button", "", "Watch");
  watch.onclick = () => {
    [input("from").value, input("to").value, location.hash] = [from, to, "watch"];
  };
  const bars = traffic.map(({ text, share }) => make("span", "amount", meter(share, "chosen"), `${text}×`));
  return [`at ${age}`, make("strong", "", `${from} → ${to}`), ...bars, can_watch ? watch : ""];
}

export async function show() {
  const nines = input("nines").value;
  byId("nines-value").textContent = `${nines} nines`;
  const answer = await ask(`fleet?nines=${nines}`);
  if (!answer) return;
  byId("fleet-verdict").textContent = answer.verdict;
  showFigure("life", answer.svg);
  byId("changes").hidden = answer.changes.length === 0;
  const title = make("h2", "", "What each change moves, as a multiple of the data");
  byId("changes").replaceChildren(title, table(["", "", ...METHODS, ""], answer.changes.map(row)));
}

/** @type {Record<string, () => void>} */
export const keys = {};

/** @param {(action: () => Promise<void>) => void} attempt */
export function wire(attempt) {
  input("nines").oninput = () => attempt(show);
}
