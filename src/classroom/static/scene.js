// Draws the nodes and their subsymbols, and flies subsymbols between them.

import { byId, make } from "./page.js";

/** @typedef {{id: string, label: string, fate: string}} Shard */
/** @typedef {{address: string, stripe: number | null, shards: Shard[]}} StorageNode */
/** @typedef {{alpha: number, nodes: StorageNode[], summary: string}} Scene */
/**
 * @typedef {{direction: string, shard: string, subsymbols: number[], bytes: number, runner: string,
 *   total_shards: string}} Transfer
 */

/** @type {Map<string, HTMLElement>} */
export const nodes = new Map();
/** @type {Map<string, {label: string, cells: HTMLElement[]}>} */
export const shards = new Map();

/** @param {Shard} shard @param {number} alpha */
function drawShard({ id, label, fate }, alpha) {
  const cells = Array.from({ length: alpha }, () => make("i", "cell"));
  shards.set(id, { label, cells });
  const element = make("span", `shard ${fate}`, make("span", "cells", ...cells), make("span", "", label));
  element.dataset.shard = id;
  return element;
}

/** @param {Scene} scene @param {(address: string) => void} onClick */
export function draw(scene, onClick) {
  nodes.clear();
  shards.clear();
  /** @type {Map<number | null, HTMLElement[]>} */
  const stripes = new Map();
  for (const node of scene.nodes) {
    const button = make("button", "node", ...node.shards.map((shard) => drawShard(shard, scene.alpha)));
    const holdings = node.shards.map((shard) => `${shard.fate} ${shard.label}`).join(", ");
    button.title = `${node.address}: ${holdings}`;
    button.setAttribute("aria-label", `Stop the node with ${holdings}`);
    button.setAttribute("aria-pressed", "false");
    button.onclick = () => onClick(node.address);
    nodes.set(node.address, button);
    stripes.set(node.stripe, [...(stripes.get(node.stripe) || []), button]);
  }
  const group = (/** @type {number | null} */ stripe) => {
    const name = stripe === null ? "parity nodes" : `data nodes of stripe ${stripe + 1}`;
    return make("div", "group", make("span", "muted", name), make("div", "nodes", ...(stripes.get(stripe) || [])));
  };
  byId("data-nodes").replaceChildren(...[...stripes.keys()].filter((stripe) => stripe !== null).map(group));
  byId("parity-nodes").replaceChildren(group(null));
  byId("stage").classList.toggle("crowded", scene.nodes.length > 18);
  byId("stage").classList.toggle("fine", scene.alpha > 12);
  byId("summary").textContent = scene.summary;
}

/** @param {Transfer} transfer @returns {HTMLElement[]} */
export function cellsOf(transfer) {
  const shard = shards.get(transfer.shard);
  return shard ? transfer.subsymbols.map((subsymbol) => shard.cells[subsymbol]) : [];
}

/** @param {Transfer} transfer @param {number} duration */
export function fly(transfer, duration) {
  if (matchMedia("(prefers-reduced-motion: reduce)").matches) return;
  const [stage, isWrite] = [byId("stage"), transfer.direction === "write"];
  const [origin, far] = [stage, nodes.get(transfer.runner) || byId("coordinator")].map((box) => box.getBoundingClientRect());
  for (const near of cellsOf(transfer).map((cell) => cell.getBoundingClientRect())) {
    const parcel = make("i", `parcel ${isWrite ? "written" : ""}`);
    Object.assign(parcel.style, { width: `${near.width}px`, height: `${near.height}px` });
    const ends = [near, far].map((box) => ({
      left: `${box.left + (box.width - near.width) / 2 - origin.left}px`,
      top: `${box.top + (box.height - near.height) / 2 - origin.top}px`,
    }));
    stage.append(parcel);
    parcel.animate(isWrite ? ends.reverse() : ends, { duration, easing: "ease-in-out" }).onfinish = () => parcel.remove();
  }
}
