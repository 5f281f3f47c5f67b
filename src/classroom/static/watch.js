// Plays the trace of a conversion or a repair, one transfer at a time.

import { byId, bytes, input, latestOnly, make, meter } from "./page.js";
import { cellsOf, draw, fly, nodes, shards } from "./scene.js";

/** @typedef {import("./classroom.js").Codes} Codes */
/** @typedef {import("./scene.js").Transfer} Transfer */
/** @typedef {{bytes: number, shards: string, share: number}} Amount */
/** @typedef {{method: string, amount: Amount, wire_bytes: number}} Bar */

const ask = latestOnly();
const PLAY_MS = 9000;
/** @type {Transfer[]} */
let transfers = [];
let [played, timer, shownCodes, action] = [0, 0, "", "store"];
/** @type {(action: (codes: Codes) => Promise<void>) => void} */
let attempt = () => {};

/** @param {string} text @param {string} [mood] */
function narrate(text, mood = "") {
  Object.assign(byId("narration"), { textContent: text, className: mood });
}

/** @param {Transfer} transfer */
function describe({ direction, shard, subsymbols, runner, bytes: size }) {
  const { label, cells } = shards.get(shard) || { label: "", cells: [] };
  const part = subsymbols.length === cells.length ? "all" : `${subsymbols.length} of ${cells.length} subsymbols`;
  const verb = { read: "pulls", write: "pushes" }[direction] || "moves";
  return `${runner ? "A node" : "The coordinator"} ${verb} ${part} of ${label}: ${bytes(size)}.`;
}

function render() {
  const hasTrace = action !== "store";
  const [last, isOver] = [transfers[played - 1], hasTrace && played === transfers.length];
  for (const cell of document.querySelectorAll(".node .lit")) cell.classList.remove("lit");
  for (const cell of transfers.slice(0, played).flatMap(cellsOf)) cell.classList.add("lit");
  // A node that runs a repair reads its own shard too, which is no transfer.
  const runner = action === "repair" && last && nodes.get(last.runner);
  if (runner) runner.querySelectorAll(".unchanged .cell").forEach((cell) => cell.classList.add("lit"));
  byId("stage").classList.toggle("over", isOver);
  byId("moved").textContent = last ? last.total_shards : "0";
  const isDirect = hasTrace && transfers.every((transfer) => transfer.runner);
  byId("moved-note").textContent = isDirect ? "shards moved, past it" : "shards moved";
  byId("pause").textContent = timer ? "Pause" : "Play";
  input("pause").disabled = input("step").disabled = !hasTrace || isOver;
  input("replay").disabled = !hasTrace;
  if (isOver && action === "repair") {
    const isPartial = transfers.some(({ shard, subsymbols }) => subsymbols.length < (shards.get(shard) || { cells: [] }).cells.length);
    const how = isPartial ? " Most nodes sent only the one subsymbol that is lit." : "";
    narrate(`Done: d0 was lost, and is rebuilt on a spare node from ${byId("moved").textContent} other shards.${how}`);
  } else if (isOver) {
    const local = isDirect ? " What a node read from its own disk never crossed the network." : "";
    narrate(`Done: the new parities are in, and the retired ones are deleted.${local} Click nodes to stop them.`);
  } else {
    narrate(last ? describe(last) : hasTrace ? "Ready to play." : "Press Convert or Repair, or click nodes to stop them.");
  }
}

function pause() {
  clearInterval(timer);
  timer = 0;
}

function advance() {
  if (played < transfers.length) fly(transfers[played++], 700);
  if (played === transfers.length) pause();
  render();
}

function play() {
  pause();
  if (played < transfers.length) timer = setInterval(advance, Math.min(800, PLAY_MS / transfers.length));
  render();
}

function step() {
  pause();
  advance();
}

function replay() {
  played = 0;
  play();
}

function toggle() {
  if (!timer) return play();
  pause();
  render();
}

/** @param {string} address */
function switchNode(address) {
  attempt(async () => {
    pause();
    played = transfers.length;
    render();
    const button = nodes.get(address);
    const answer = await ask("node", { address, stop: !button || button.getAttribute("aria-pressed") === "false" });
    if (!answer) return;
    nodes.forEach((node, own) => node.setAttribute("aria-pressed", String(answer.stopped.includes(own))));
    narrate(answer.message, answer.reads ? "good" : "bad");
  });
}

/** @param {Bar[]} bars @param {Amount | null} bound */
function drawBars(bars, bound) {
  const rows = bars.map(({ method, amount, wire_bytes }) => {
    const option = document.querySelector(`option[value="${method}"]`);
    const isChosen = option ? method === input("method").value : method === bars[bars.length - 1].method;
    const track = meter(amount.share, isChosen ? "chosen" : "");
    if (bound) {
      const line = make("span", "bound", method === bars[0].method ? make("span", "", `the bound: ${bound.shards}`) : "");
      line.style.left = `${100 * bound.share}%`;
      track.append(line);
    }
    const size = make("span", "muted", `${amount.bytes.toLocaleString("en")} bytes`);
    size.title = `${wire_bytes.toLocaleString("en")} bytes at the sockets`;
    const row = make("div", "bar", make("span", "", option ? String(option.textContent) : `One repair at ${method}`), track, make("strong", "", `${amount.shards} shards`), size);
    row.dataset.method = method;
    return row;
  });
  byId("bars").replaceChildren(...rows);
}

const WAITING = { store: "Storing a file…", convert: "Converting by all four methods…", repair: "Losing and rebuilding a shard at each code…" };

/** @param {Codes} codes @param {keyof typeof WAITING} wanted */
async function load(codes, wanted) {
  pause();
  shownCodes = "";
  narrate(WAITING[wanted]);
  const answer = await ask(wanted, { ...codes, method: input("method").value, cheap_repair: input("cheap").checked });
  if (!answer) return;
  [transfers, played, shownCodes, action] = [answer.events || [], 0, JSON.stringify(codes), wanted];
  draw(answer.scene || answer, switchNode);
  const lost = wanted === "repair" && nodes.get(answer.scene.nodes[0].address);
  if (lost) lost.setAttribute("aria-pressed", "true");
  byId("bars").hidden = !answer.bars;
  if (answer.bars) drawBars(answer.bars, answer.bound);
  play();
}

/** @param {Codes} codes */
export async function show(codes) {
  if (JSON.stringify(codes) !== shownCodes) await load(codes, "store");
}

/** @param {Codes} codes */
export function convert(codes) {
  return load(codes, "convert");
}

export const keys = { " ": toggle, arrowright: step, r: replay };

/** @param {typeof attempt} withCodes */
export function wire(withCodes) {
  attempt = withCodes;
  byId("pause").onclick = toggle;
  byId("repair").onclick = () => attempt((codes) => load(codes, "repair"));
  byId("step").onclick = step;
  byId("replay").onclick = replay;
}
