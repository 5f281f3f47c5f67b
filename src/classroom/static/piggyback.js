// The step-by-step table of a merge.

import { byId, latestOnly, make, table } from "./page.js";

/** @typedef {{weights: string, layer: string, is_piggyback: boolean, is_known: boolean}} Sum */
/**
 * @typedef {{k: number, layers: string[], read: number[][], stored: Sum[][][], written: Sum[][][],
 *   sources: string[][], weights: [number, string][], captions: string[]}} Lesson
 */

const [READ, PEELED, WRITTEN] = [1, 2, 3];
const ask = latestOnly();
const buttons = [...byId("stages").querySelectorAll("button")];
/** @type {Lesson | null} */
let lesson = null;
let stage = 0;

/** @param {string} name @param {string | number} index */
function indexed(name, index) {
  return make("span", "", name, make("sub", "", String(index)));
}

/** @param {Sum[]} sums @param {boolean} peels @returns {(Node | string)[]} */
function formula(sums, peels) {
  const term = (/** @type {Sum} */ sum) => {
    const tag = peels && sum.is_known ? "s" : "span";
    return make(tag, sum.is_piggyback ? "piggyback" : "", indexed("w", sum.weights), `·${sum.layer}`);
  };
  return sums.flatMap((sum, index) => (index ? [" + ", term(sum)] : [term(sum)]));
}

/** @param {Lesson} lesson */
function oldStripe({ k, layers, read, stored }) {
  const cell = (/** @type {number} */ layer, /** @type {number} */ shard) => {
    const isRead = stage >= READ && read[shard].includes(layer);
    const content = shard < k ? [indexed(layers[layer], shard)] : formula(stored[layer][shard - k], isRead && stage >= PEELED);
    return make("td", isRead ? "read" : "", ...content);
  };
  const headings = read.map((_, shard) => (shard < k ? `d${shard}` : `parity p${shard - k}`));
  return table(["row", ...headings], layers.map((name, layer) => [name, ...read.map((_, shard) => cell(layer, shard))]));
}

/** @param {Lesson} lesson */
function newParities({ layers, written, sources }) {
  const row = (/** @type {Sum[][]} */ parities, /** @type {number} */ layer) => [
    layers[layer],
    ...parities.map((sums, j) => make("td", "written", ...formula(sums, false), make("small", "", `from ${sources[layer][j]}`))),
  ];
  return table(["row", ...written[0].map((_, j) => `new parity ${j}`)], written.map(row));
}

/** @param {number} wanted */
function go(wanted) {
  stage = Math.max(0, Math.min(WRITTEN, wanted));
  buttons.forEach((button, index) => button.setAttribute("aria-pressed", String(index === stage)));
  if (!lesson) return;
  byId("caption").textContent = lesson.captions[stage];
  const parts = [make("div", "", make("h2", "", "Each old stripe"), oldStripe(lesson))];
  if (stage === WRITTEN) parts.push(make("div", "", make("h2", "", "The new stripe"), newParities(lesson)));
  byId("tables").classList.toggle("crowded", lesson.layers.length > 3);
  byId("tables").replaceChildren(...parts);
  const meaning = `w·a is a weighted sum of row a of the data, and p0a is row a of parity p0. A piggyback is underlined. An old stripe uses the first ${lesson.k} weights, in hex:`;
  const weights = lesson.weights.map(([number, hex]) => make("div", "", indexed("w", number), " = ", make("code", "", hex)));
  byId("weights").replaceChildren(make("p", "", meaning), ...weights);
}

/** @param {import("./classroom.js").Codes} codes */
export async function show(codes) {
  lesson = (await ask(`piggyback?${new URLSearchParams(codes)}`)) || lesson;
  go(0);
}

export const keys = { arrowright: () => go(stage + 1), arrowleft: () => go(stage - 1) };

buttons.forEach((button, index) => (button.onclick = () => go(index)));
