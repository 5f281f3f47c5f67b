// The flow graph and its sliders.

import { byId, input, latestOnly, showFigure } from "./page.js";

/** @typedef {import("./classroom.js").Codes} Codes */

const ask = latestOnly();
let uniformNotch = "0";

/** @param {Codes} codes @param {Record<string, string>} [notches] */
export async function show({ from, to }, notches = {}) {
  const answer = await ask(`flow?${new URLSearchParams({ from, to, ...notches })}`);
  if (!answer) return;
  for (const role of ["data", "parity"]) {
    Object.assign(input(`${role}-beta`), { max: answer.notches, value: answer[role].notch });
    input(`${role}-beta`).setAttribute("aria-valuetext", answer[role].beta);
    byId(`${role}-value`).textContent = answer[role].beta;
  }
  uniformNotch = String(answer.uniform_notch);
  Object.assign(byId("verdict"), { textContent: answer.verdict, className: `verdict ${answer.starves ? "bad" : "good"}` });
  byId("flow-note").textContent = answer.note;
  showFigure("graph", answer.svg);
}

/** @type {Record<string, () => void>} */
export const keys = {};

/** @param {(action: (codes: Codes) => Promise<void>) => void} attempt */
export function wire(attempt) {
  const [data, parity] = [input("data-beta"), input("parity-beta")];
  data.oninput = parity.oninput = () => attempt((codes) => show(codes, { data: data.value, parity: parity.value }));
  byId("uniform").onclick = () => attempt((codes) => show(codes, { data: uniformNotch, parity: uniformNotch }));
  byId("optimal").onclick = () => attempt(show);
}
