// Keeps the page in step with the daemon and with its address.

import * as address from "./address.js";
import * as api from "./api.js";
import { drawChart } from "./chart.js";
import { anchor, element, link, render } from "./dom.js";
import { attentionPanel, listPanel, LISTS, queryOf } from "./lists.js";
import { CityMap, colourOf, CONDITION_COLOURS } from "./map.js";
import { PANELS } from "./panel.js";
import { clock, count, plural } from "./words.js";

const byId = (id) => document.getElementById(id);
const narrow = matchMedia("(max-width: 800px)");
export const map = new CityMap(byId("map"), (spot) => pick(spot).catch(lost));

let status = null; // the last that the daemon gave, and when
let problems = { count: 0, rows: [] };
let usualView = null; // until the first frame shows whether anything has a position
let stride = 1;
let notice = null; // in place of a selection: why a click or a search found nothing
let found = []; // all that the last click or search found
let opened = null; // the selection that the panel shows
let opener = null; // where the focus was before that
let centres = true; // whether the map goes to the next selection, as it does unless that was clicked on it

const view = () => ["map", ...Object.keys(LISTS)].find((name) => name === address.current().view) ?? usualView;

// Runs a step again and again, after the pause that it returns. The result runs it at once.
// A step is given a function that says whether it has been overtaken, and must then show nothing.
function poll(step) {
  let turns = 0, timer;
  async function run() {
    const turn = ++turns, overtaken = () => turn !== turns;
    clearTimeout(timer);
    const pauseMs = document.hidden ? 500 : await step(overtaken).catch((error) => void (overtaken() || failed(error)));
    if (!overtaken()) timer = setTimeout(run, pauseMs ?? 1000);
  }
  return run;
}

// That the daemon is away is for the status to say. Anything else is a bug, and belongs in the console.
const failed = (error) => error instanceof api.Failure || console.error(error);

function warn(text, stale) {
  byId("banner").hidden = !text;
  render(byId("banner"), text);
  document.body.classList.toggle("stale", stale);
}

function lost(error) {
  if (!(error instanceof api.Failure)) throw error;
  const age = status ? ` This page is from ${clock(status.at)}.` : "";
  warn(`${status ? "Lost the daemon" : "Nothing to show yet"} (${error.message}).${age} Trying again…`, true);
}

function legend({ levels, level_names: names, level_qoe: qoe, cloud }) {
  const rank = (i) => (names.length < 2 ? "" : i === names.length - 1 ? "best, " : i ? "" : "lowest, ");
  const groups = [
    ["A dot is a user, coloured by its quality level:", names.map((name, i) => (
      ["●", colourOf(i, names.length), `${name} (${rank(i)}QoE ${+qoe[name].toFixed(2)}): ${count(levels[name])}`]
    )).toReversed()],
    [`A cross is a user who waits in the cloud (${count(cloud)} now):`, [
      ["✕", colourOf(-1), "no server covers it, or gives it a seat"],
      ["✕", colourOf(-2), "its terms or its room rule them out"],
    ]],
    ["A square is a server, which fills as its seats are taken:",
      Object.entries(CONDITION_COLOURS).map(([name, colour]) => ["⬓", colour, name])],
    ...(stride > 1 ? [[`1 user in ${stride} is drawn.`, []]] : []),
  ];
  byId("legend").replaceChildren(...groups.map(([title, entries]) => element("p", title, entries.map(([mark, colour, text]) => {
    const sign = element("b", mark);
    sign.style.color = colour;
    return element("span", sign, text);
  }))));
}

function charts({ samples, users, mean_qoe: mean, best_qoe: best, served_share: share }) {
  const score = (value) => value.toFixed(2), percent = (value) => `${(100 * value).toFixed(1)}%`;
  const perUser = (name) => samples.filter((each) => each.users).map((each) => [each.at_s, each[name] / each.users]);
  const rates = samples.slice(1).map(({ at_s: at, events }, i) => [at, Math.max(0, events - samples[i].events) / (at - samples[i].at_s)]);
  drawChart("qoe", perUser("total_qoe"), score, users ? `${score(mean)} of a possible ${score(best)}` : "no users");
  drawChart("served", perUser("served"), percent, users ? `${percent(share)} of ${count(users)}` : "no users");
  drawChart("rate", rates, count, rates.length ? count(rates.at(-1)[1]) : "–");
}

function showOverview() {
  const shown = document.body.dataset.view = view();
  byId("city").hidden = byId("key").hidden = shown !== "map";
  byId("list").hidden = !LISTS[shown];
  if (!status) return;
  const tabs = { map: null, problems: problems.count, servers: status.servers, waiting: status.cloud, rooms: status.rooms };
  const brief = new Intl.NumberFormat("en", { notation: "compact" });
  render(byId("tabs"), Object.entries(tabs).map(([name, n]) => {
    const title = [name[0].toUpperCase() + name.slice(1), n !== null && [" ", element("span", brief.format(n))]];
    return anchor(name, address.ofView(name), title, { "aria-current": name === shown });
  }));
  render(byId("attention"), attentionPanel(status, problems, narrow.matches ? 2 : 5));
  document.title = problems.count ? `edgealloc: ${plural(problems.count, "problem")}` : "edgealloc";
}

const refreshStatus = poll(async () => {
  const answer = await api.status().catch(lost);
  if (!answer) return;
  status = { ...answer, at: new Date() };
  if (document.body.classList.contains("stale")) [refreshProblems, refreshView].forEach((refresh) => refresh());
  warn(status.ready ? "" : `The daemon is not ready: ${status.problem}`, false);
  render(byId("identity"), `${status.prefix} · ${status.policy}`);
  const cost = status.cost_per_hour.toLocaleString("en", { maximumFractionDigits: 2 });
  render(byId("rented"), `${plural(status.servers - status.parked, "server")} at a cost of ${cost} an hour`,
    status.parked > 0 && [", and ", anchor("parked", address.ofView("servers", { only: "parked" }), `${count(status.parked)} parked`)], ".");
  map.levels = status.level_names.length;
  map.redraw();
  legend(status);
  charts(status);
  showOverview();
});

const refreshProblems = poll(async () => {
  problems = await api.list("problems");
  showOverview();
  return problems.pauseMs;
});

const refreshView = poll(async (overtaken) => {
  const name = view();
  if (LISTS[name]) {
    if (byId("list").dataset.name !== name) render(byId("list"), "Loading…");
    byId("list").dataset.name = name;
    const query = queryOf(name), answer = await api.list(name, query), asked = JSON.stringify([name, query]);
    if (overtaken()) return;
    render(byId("list"), listPanel(name, query, answer));
    if (byId("list").dataset.asked !== asked) byId("list").querySelector(".rows")?.scrollTo({ top: 0 });
    byId("list").dataset.asked = asked;
    return answer.pauseMs;
  }
  const frame = await api.frame();
  if (!usualView && (frame.servers.length || status?.servers)) usualView = frame.servers.length ? "map" : "servers";
  showOverview();
  stride = frame.stride;
  map.setFrame(frame);
  return view() === "map" ? frame.pauseMs : 200;
});

// Returns what to mark on the map: the selection's own place, and the server that it is on.
async function placeOf(kind, details) {
  if (kind === "room") return details.server === null ? null : api.details("server", details.server);
  const home = details.covering?.find(({ server }) => server === details.assignment.server);
  return details.lat === null ? home : { ...details, link: home };
}

const refreshDetails = poll(async (overtaken) => {
  const { kind, id } = address.selection() ?? {}, panel = byId("details");
  const details = kind && await api.details(kind, id), place = details && await placeOf(kind, details);
  if (overtaken()) return;
  const others = found.some((each) => each.kind === kind && each.id === id)
    ? found.filter((each) => each.kind !== kind || each.id !== id) : [];
  const hadFocus = panel.contains(document.activeElement);
  render(panel, anchor("close", address.ofSelection(), "Close", { class: "close" }), kind ? [
    element("h2", `${kind[0].toUpperCase()}${kind.slice(1)} ${id}`),
    others.length > 0 && element("p", "Also: ", others.map((each, i) => [i > 0 && ", ", `${each.kind} `, link(each.kind, each.id)])),
    details ? PANELS[kind](details) : element("p", `This ${kind} has gone, or was never here.`),
  ] : element("p", notice));
  panel.hidden = !kind && !notice;
  map.selection = place;
  map.redraw();
  const now = kind ? `${kind} ${id}` : notice;
  if (now === opened) return;
  opened = now;
  if (centres && place?.lat != null) map.centre(place);
  centres = true;
  panel.scrollTop = 0;
  if (!kind) return void (hadFocus && focusOpener());
  if (!hadFocus) opener = { node: document.activeElement, key: document.activeElement.dataset.key };
  panel.focus();
});

// The link may be in another row by now, or gone.
function focusOpener() {
  const links = [...document.querySelectorAll("#content a")];
  (links.find((each) => each.dataset.key === opener?.key) ?? (opener?.node.isConnected ? opener.node : byId("query"))).focus();
}

function select(matches, nothing) {
  [found, notice] = [matches, matches.length ? null : nothing];
  location.hash = address.ofSelection(matches[0]?.kind, matches[0]?.id);
  refreshDetails(); // the address may be what it was
}

async function pick(spot) {
  const matches = spot ? await api.picked(spot) : [];
  centres = !matches.length || narrow.matches; // there the panel takes room from the map
  select(matches, spot && "That user has just moved or left.");
}

async function search(id) {
  const matches = [];
  for (const kind of address.KINDS) if (await api.details(kind, id)) matches.push({ kind, id });
  // Failing the very id, offer the first servers and rooms that have the text in theirs.
  for (const kind of matches.length || !id ? [] : ["server", "room"]) {
    const { rows } = await api.list(`${kind}s`, { find: id, order: "id" });
    matches.push(...rows.slice(0, 10).map((row) => ({ kind, id: row.id })));
  }
  [opened, centres] = [null, true];
  select(matches, `There is no user, server or room ${id}.`);
}

addEventListener("hashchange", () => {
  if (address.selection()) notice = null;
  showOverview();
  refreshView();
  refreshDetails();
});
addEventListener("keydown", ({ key }) => key === "Escape" && opened && select([], null));
byId("details").addEventListener("click", ({ target }) => target.matches(".close") && select([], null));
byId("search").addEventListener("submit", (event) => {
  event.preventDefault();
  search(byId("query").value.trim()).catch(lost);
});
byId("key").open = !narrow.matches;
byId("zoom-in").addEventListener("click", () => map.view.zoom(1.6));
byId("zoom-out").addEventListener("click", () => map.view.zoom(1 / 1.6));
byId("fit").addEventListener("click", () => map.fit());

showOverview();
for (const refresh of [refreshStatus, refreshProblems, refreshView, refreshDetails]) refresh();
