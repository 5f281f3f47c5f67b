// The read-only view of a cluster.

import { byId, bytes, input, make, meter, offerThemes, table } from "./page.js";

/**
 * @typedef {{address: string, host: string, zone: string, up: boolean, draining: boolean, stored_bytes: number,
 *   free_bytes: number, problem: string | null}} StorageNode
 */
/** @typedef {{code: string, objects: number, size_bytes: number, stored_bytes: number}} Usage */
/**
 * @typedef {{nodes: StorageNode[], codes: Usage[], objects: number, degraded_stripes: number, lost_stripes: number,
 *   lost_keys: string[], damaged_record_names: string[], warnings: string[], check_age_ms: number | null,
 *   partial: boolean, rebalance_would_help: boolean, catalog_copies: string[], repair_would_help: boolean,
 *   stripes: number, survives: {disks: number, hosts: number, zones: number} | null}} Status
 */
/**
 * @typedef {{kind: string, subject: string, state: string, error: string | null, started_ms: number, done_bytes: number,
 *   total_bytes: number, from: string, to: string, route: string, dry_run: boolean, read_bytes: number,
 *   written_bytes: number, reencode_bytes: number, bound_bytes: number | null}} Job
 */

const REFRESH_MS = 2000;
const LISTED_JOBS = 12;

/** @param {string} text */
function userText(text) {
  return make("bdi", "", text);
}

/** @param {string} id @param {string[]} headings @param {(Node | string)[][]} rows */
function fill(id, headings, rows) {
  byId(id).replaceChildren(rows.length ? table(headings, rows) : make("p", "muted", "None yet."));
}

/** @param {StorageNode} node */
function stateOf({ up, draining, problem, free_bytes }) {
  if (!up) return "down";
  if (draining) return "draining";
  if (problem) return free_bytes ? "read-only" : "full";
  return "up";
}

/** @param {Status} status */
function describeHealth({ degraded_stripes, lost_stripes, lost_keys, check_age_ms, partial }) {
  const age = check_age_ms === null ? "" : ` (checked ${Math.round(check_age_ms / 1000)} s ago)`;
  if (lost_stripes || lost_keys.length) return `Unreadable: ${lost_keys.join(", ") || "some stripes"}${age}`;
  if (degraded_stripes) return `Degraded, and readable${age}`;
  return partial ? "The first check is under way" : `Every stripe is whole${age}`;
}

/**
 * What deploy/alerts.yml warns of, and more.
 * @param {Status} status
 */
function troubleIn(status) {
  const { nodes, degraded_stripes, lost_stripes, damaged_record_names, warnings, rebalance_would_help } = status;
  const cure = status.repair_would_help ? "run `restripe repair`" : "add one";
  const down = nodes.filter((node) => !node.up).map((node) => node.address);
  return [
    lost_stripes ? `Stripes that cannot be read: ${lost_stripes}. Start the nodes that are down.` : "",
    degraded_stripes ? `Stripes that lack shards: ${degraded_stripes}. Start the nodes that are down, or ${cure}.` : "",
    down.length ? `Nodes that are down: ${down.join(", ")}` : "",
    ...warnings,
    ...damaged_record_names.map((name) => `Damaged catalog record: ${name}`),
    ...nodes.filter((node) => node.problem).map((node) => `Node ${node.address}: ${node.problem}`),
    rebalance_would_help ? "Some nodes are much fuller than others. Run `restripe rebalance` to even them out." : "",
  ].filter((line) => line);
}

/** @param {Status} status */
function drawStatus(status) {
  const { nodes, codes, objects, degraded_stripes, lost_stripes, lost_keys, catalog_copies, partial } = status;
  const tile = (/** @type {string} */ name, /** @type {string | number} */ value, isBad = false) =>
    make("div", "card", make("strong", isBad ? "bad" : "", String(value)), make("span", "muted", name));
  const up = nodes.filter((node) => node.up).length;
  byId("tiles").replaceChildren(
    tile("nodes up", `${up} of ${nodes.length}`, up < nodes.length),
    tile("objects", objects.toLocaleString("en")),
    tile("stored", bytes(codes.reduce((sum, usage) => sum + usage.stored_bytes, 0))),
    tile("degraded stripes", degraded_stripes, degraded_stripes > 0),
    tile("lost stripes", lost_stripes, lost_stripes > 0),
    tile("copies of the catalog", catalog_copies.length),
    ...Object.entries((status.stripes && status.survives) || {})
      .filter(([level]) => level !== "zones" || nodes.some((node) => node.zone))
      .map(([level, count]) => tile(`${level} that may be lost`, count, level === "disks" && !count)),
  );
  const className = lost_keys.length + lost_stripes + degraded_stripes ? "bad" : partial ? "muted" : "good";
  Object.assign(byId("health"), { textContent: describeHealth(status), className });
  byId("trouble").replaceChildren(...troubleIn(status).map((line) => make("p", "problem", userText(line))));

  const fullest = Math.max(...nodes.map((node) => node.stored_bytes));
  fill("nodes", ["Node", "Host", "Zone", "State", "Stored", "", "Free"], nodes.map((node) => [
    userText(node.address),
    userText(node.host),
    userText(node.zone || "-"),
    make("span", node.up && !node.problem ? "good" : "bad", stateOf(node)),
    ...(node.up ? [bytes(node.stored_bytes), meter(node.stored_bytes / fullest, "chosen"), bytes(node.free_bytes)] : ["?", "", "?"]),
  ]));
  fill("usage", ["Code", "Objects", "Size", "Stored"], codes.map((usage) => [
    usage.code, usage.objects.toLocaleString("en"), bytes(usage.size_bytes), bytes(usage.stored_bytes),
  ]));
}

/**
 * One bar for each minute, on a scale that all purposes share.
 * @param {Record<string, number[]>} traffic
 */
function drawTraffic(traffic) {
  const most = Math.max(...Object.values(traffic).flat());
  const bar = (/** @type {number} */ value, /** @type {number} */ index, /** @type {number[]} */ all) => {
    const element = Object.assign(make("span", ""), { title: `${bytes(value)}, ${all.length - 1 - index} min ago` });
    element.style.height = value ? `max(2px, ${(100 * value) / most}%)` : "0";
    return element;
  };
  fill("traffic", ["Purpose", "Payload moved", "By the minute, newest last"], Object.entries(traffic).map(([purpose, minutes]) => [
    purpose, bytes(minutes.reduce((sum, value) => sum + value)), make("span", "minutes", ...minutes.map(bar)),
  ]));
}

/** @param {Job[]} jobs */
function drawJobs(jobs) {
  const conversions = jobs.filter((job) => job.kind === "convert" && !job.dry_run && job.reencode_bytes > 0);
  fill("conversions", ["Key", "Codes", "Route", "Moved", "Of re-encoding", "Bound"], conversions.slice(0, LISTED_JOBS).map((job) => [
    userText(job.subject),
    `${job.from} → ${job.to}`,
    job.route,
    bytes(job.read_bytes + job.written_bytes),
    meter((job.read_bytes + job.written_bytes) / job.reencode_bytes, "chosen"),
    job.bound_bytes === null ? "unknown" : bytes(job.bound_bytes),
  ]));
  const listed = jobs.filter((job, index) => job.state === "running" || index < LISTED_JOBS);
  fill("jobs", ["Started", "Job", "On", "State", "Progress"], listed.map((job) => [
    new Date(job.started_ms).toLocaleString(),
    job.dry_run ? "dry run" : job.kind,
    userText(job.subject),
    job.error ? make("bdi", "bad", job.error) : job.state,
    meter(job.state === "done" ? 1 : job.done_bytes / job.total_bytes, ""),
  ]));
}

async function refresh() {
  const token = sessionStorage.getItem("token");
  try {
    const response = await fetch("api/overview", { headers: token ? { Authorization: `Bearer ${token}` } : {} });
    byId("login").hidden = response.status !== 401;
    if (response.status === 401) throw new Error(token ? "That token is wrong." : "");
    if (!response.ok) throw new Error(await response.text());
    const { status, jobs, traffic } = await response.json();
    drawStatus(status);
    drawTraffic(traffic);
    drawJobs(jobs);
    byId("overview").hidden = false;
    byId("problem").textContent = "";
  } catch (error) {
    // Old figures must not pass for current ones.
    byId("overview").hidden = true;
    byId("health").textContent = "";
    byId("problem").textContent = error instanceof TypeError ? "The coordinator does not answer." : /** @type {Error} */ (error).message;
  }
}

async function keepRefreshing() {
  if (!document.hidden) await refresh();
  setTimeout(keepRefreshing, REFRESH_MS);
}

byId("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", input("token").value.trim().replace(/[^!-~]/g, "?"));
  refresh();
};
offerThemes();
keepRefreshing();
