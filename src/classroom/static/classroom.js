// Switches between the views, and hands each the chosen codes and the keys that are pressed.

import * as fleet from "./fleet.js";
import * as flow from "./flow.js";
import { ask, byId, input, offerThemes, showFigure } from "./page.js";
import * as piggyback from "./piggyback.js";
import * as watch from "./watch.js";

/** @typedef {{from: string, to: string, plan: string}} Codes */
/** @typedef {{show: (codes: Codes) => Promise<void>, keys: Record<string, () => void>}} View */

/** @type {Promise<void> | null} */
let measuring = null;

async function measureSavings() {
  showFigure("plot", (await ask("savings")).svg);
  byId("measuring").textContent = "Merging stripes on a real cluster, to lay points over the curves…";
  showFigure("plot", (await ask("savings", {})).svg);
  byId("measuring").textContent = "Whole shards save nothing once r′ passes r. Subsymbols go on saving until r′ reaches k.";
}

/** @type {Record<string, View>} */
const views = {
  fleet,
  watch,
  flow,
  piggyback,
  savings: { show: () => (measuring = measuring || measureSavings()), keys: {} },
};
const names = Object.keys(views);
let [plan, firstView] = ["", "fleet"];

function current() {
  return names.find((name) => `#${name}` === location.hash) || firstView;
}

/** @param {(codes: Codes) => Promise<void>} action */
async function attempt(action) {
  for (const id of ["problem", "from-problem", "to-problem"]) byId(id).textContent = "";
  for (const id of ["from", "to"]) byId(id).removeAttribute("aria-invalid");
  byId("also-planned").textContent = plan && `Also planned: ${plan}`;
  document.body.classList.remove("refused");
  try {
    await action({ from: input("from").value, to: input("to").value, plan: current() === "piggyback" ? plan : "" });
  } catch (error) {
    const { field, message } = /** @type {{field?: string, message: string}} */ (error);
    byId(field ? `${field}-problem` : "problem").textContent = message;
    if (field) byId(field).setAttribute("aria-invalid", "true");
    document.body.classList.add("refused");
  }
}

function showView() {
  for (const part of document.querySelectorAll("[data-view]")) {
    part.toggleAttribute("hidden", part.getAttribute("data-view") !== current());
  }
  for (const link of document.querySelectorAll("nav a")) {
    link.setAttribute("aria-current", String(link.getAttribute("href") === `#${current()}`));
  }
  byId("codes").hidden = ["fleet", "savings"].includes(current());
  return attempt(views[current()].show);
}

/** @param {KeyboardEvent} event */
function press(event) {
  const target = /** @type {HTMLElement} */ (event.target);
  const isTaken = target.matches("input, select") || (event.key === " " && target.matches("button"));
  if (isTaken || event.ctrlKey || event.metaKey || event.altKey) return;
  const [view, action] = [names[parseInt(event.key, 10)], views[current()].keys[event.key.toLowerCase()]];
  if (view) location.hash = view;
  if (action !== undefined) action();
  if (view || action !== undefined) event.preventDefault();
}

async function start() {
  const chosen = await ask("start");
  firstView = chosen.view;
  for (const id of ["from", "to", "method"]) input(id).value = chosen[id];
  input("from").onchange = input("to").onchange = () => {
    plan = "";
    showView();
  };
  byId("codes").onsubmit = (event) => {
    event.preventDefault();
    attempt(current() === "watch" ? watch.convert : views[current()].show);
  };
  for (const preset of document.querySelectorAll("[data-preset]")) {
    preset.addEventListener("click", () => {
      [input("from").value, input("to").value, plan = ""] = String(preset.getAttribute("data-preset")).split(" ");
      showView();
    });
  }
  fleet.wire(attempt);
  watch.wire(attempt);
  flow.wire(attempt);
  addEventListener("hashchange", showView);
  addEventListener("keydown", press);
  showView();
}

offerThemes();
attempt(start);
