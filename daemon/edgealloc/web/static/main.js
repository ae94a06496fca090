// Keeps the page up to date, and connects its parts.

import * as api from "./api.js";
import { Chart } from "./chart.js";
import { CityMap, colourOf, statusColour } from "./map.js";
import { attentionPanel, element, link, roomPanel, serverPanel, userPanel } from "./panel.js";
import { ServerTable } from "./servers.js";

const byId = (id) => document.getElementById(id);
const count = (value) => Math.round(value).toLocaleString("en");
const percent = (value) => `${(100 * value).toFixed(1)}%`;
const score = (value) => value.toFixed(2);
const charts = { qoe: new Chart("qoe", score), served: new Chart("served", percent), rate: new Chart("rate", count) };
export const map = new CityMap(byId("map"), (found) => pick(found).catch(lost));

const serverTable = new ServerTable(byId("servers"), lost);

let chosenView = null; // until the first frame, or a click, decides
let selected = null; // { kind, id, others: [{ kind, id }] }
let shown = "";
let listed = "";
let previous = null;
let stride = 1;
let serverCount = 0;
let lastAnswer = null;

function warn(text) {
  byId("banner").hidden = !text;
  byId("banner").textContent = text;
}

function lost(error) {
  const reason = error instanceof TypeError || error instanceof DOMException ? "no answer" : error.message;
  warn(`Lost the daemon (${reason}).${lastAnswer ? ` The map is from ${lastAnswer.toLocaleTimeString()}.` : ""} Trying again…`);
  byId("map").classList.add("stale");
  previous = null;
}

function legend({ levels, level_names: names, level_qoe: qoe, cloud }) {
  const rank = (i) => (names.length < 2 ? "" : i === names.length - 1 ? "best, " : i ? "" : "lowest, ");
  const groups = [
    ["A dot is a user, coloured by its quality level:", names.map((name, i) => (
      ["●", colourOf(i, names.length), `${name} (${rank(i)}QoE ${+qoe[name].toFixed(2)}): ${count(levels[name])}`]
    )).toReversed()],
    [`A cross is a user in the cloud, of whom there are ${count(cloud)}:`, [
      ["✕", colourOf(-1), "no server covers it, or those that do are busy"],
      ["✕", colourOf(-2), "its terms or its room rule them out"],
    ]],
    ["A square is a server, and its circle the area that it covers:", [
      ["⬓", statusColour(0), "fills as its seats are taken"],
      ...["cordoned", "draining", "down", "offline"].map((name, i) => ["□", statusColour(i + 1), name]),
    ]],
    ...(stride > 1 ? [[`1 user in ${stride} is drawn.`, []]] : []),
  ];
  byId("legend").replaceChildren(...groups.map(([title, entries]) => element("p", title, ...entries.map(([mark, colour, text]) => {
    const sign = element("b", mark);
    sign.style.color = colour;
    return element("span", sign, text);
  }))));
}

function show(view) {
  chosenView = view;
  byId("city").hidden = byId("key").hidden = view !== "map";
  byId("servers").hidden = view !== "servers";
  for (const name of ["map", "servers"]) byId(`show-${name}`).setAttribute("aria-pressed", name === view);
  if (view === "servers") serverTable.refresh().catch(lost);
}

async function refreshStatus() {
  const status = await api.status(), at = performance.now();
  byId("identity").textContent = `${status.prefix} · ${status.policy} · ${status.role}`;
  warn(status.ready ? "" : `The daemon is not ready: ${status.problem}`);
  byId("map").classList.toggle("stale", !status.levels);
  if (!status.levels) return;
  lastAnswer = new Date();
  map.levels = status.level_names.length;
  serverCount = status.servers;
  legend(status);
  if (status.users) charts.qoe.add(status.mean_qoe, `${score(status.mean_qoe)} of a possible ${score(status.best_qoe)}`);
  else charts.qoe.label.textContent = "no users";
  if (status.users) charts.served.add(status.served_share, `${percent(status.served_share)} of ${count(status.users)}`);
  else charts.served.label.textContent = "no users";
  if (previous && status.events >= previous.events) {
    charts.rate.add((1000 * (status.events - previous.events)) / (at - previous.at));
  }
  previous = { at, events: status.events };
  map.redraw();
  await refreshDetails();
  await refreshAttention();
}

async function refreshAttention() {
  const entries = await api.attention(), state = JSON.stringify(entries);
  if (state === listed) return;
  listed = state;
  byId("attention").hidden = !entries.length;
  byId("attention").replaceChildren(...attentionPanel(entries));
}

async function fillCharts() {
  const now = performance.now(), samples = (await api.history()).map((each) => ({ ...each, at: now - 1000 * each.age_s }));
  charts.qoe.fill(samples.filter(({ users }) => users).map(({ at, users, total_qoe: total }) => ({ at, value: total / users })));
  charts.served.fill(samples.filter(({ users }) => users).map(({ at, users, served }) => ({ at, value: served / users })));
  charts.rate.fill(samples.slice(1).map(({ at, events }, i) => (
    { at, value: Math.max(0, (1000 * (events - samples[i].events)) / (at - samples[i].at)) }
  )));
  previous = samples.at(-2) ?? null;
}

async function refreshDetails(centre = false) {
  const wanted = selected;
  if (!wanted) return;
  const details = await api.details(wanted.kind, wanted.id);
  const homeId = (details?.assignment ?? details)?.server;
  const home = homeId ? await api.details("server", homeId) : null;
  const at = wanted.kind === "room" ? home : details; // a room is shown at its server
  if (wanted !== selected) return;
  map.selection = at && { lat: at.lat, lon: at.lon, radius: at.radius_m, link: home };
  if (centre && at?.lat != null) map.view.centre(at.lat, at.lon);
  map.redraw();
  // Left alone when nothing has changed, so that text in it can be selected and copied.
  const state = JSON.stringify([wanted, details]);
  if (state === shown) return;
  shown = state;
  const body = details
    ? { user: userPanel, server: serverPanel, room: roomPanel }[wanted.kind](details)
    : [element("p", `The ${wanted.kind} ${wanted.id} has gone.`)];
  const others = wanted.others.flatMap(({ kind, id }) => [` ${kind} `, link(kind, id)]);
  byId("details").replaceChildren(...body, ...(others.length ? [element("p", "Also:", ...others)] : []));
}

async function select(matches, centre, nothing) {
  selected = matches.length ? { ...matches[0], others: matches.slice(1) } : null;
  if (selected) return refreshDetails(centre);
  [shown, map.selection] = ["", null];
  map.redraw();
  byId("details").replaceChildren(element("p", nothing));
}

async function pick(found) {
  const ids = found ? await api.idsAt(found.kind, found.lat, found.lon) : [];
  await select(ids.map((id) => ({ kind: found.kind, id })), false, found ? "That user has just moved or left." : "");
}

async function search(id) {
  const matches = [];
  for (const kind of ["user", "server", "room"]) if (await api.details(kind, id)) matches.push({ kind, id });
  await select(matches, true, `There is no user, server or room ${id}.`);
}

async function repeat(step) {
  for (;;) {
    const pauseMs = document.hidden ? 500 : await step();
    await new Promise((resume) => setTimeout(resume, pauseMs));
  }
}

byId("search").addEventListener("submit", (event) => {
  event.preventDefault();
  search(byId("query").value.trim()).catch(lost);
});
document.body.addEventListener("click", ({ target: { dataset: { kind, id } } }) => {
  if (kind) select([{ kind, id }], true).catch(lost);
});
for (const view of ["map", "servers"]) byId(`show-${view}`).addEventListener("click", () => show(view));
byId("key").open = innerWidth > 800;
byId("zoom-in").addEventListener("click", () => map.view.zoom(1.6));
byId("zoom-out").addEventListener("click", () => map.view.zoom(1 / 1.6));
byId("fit").addEventListener("click", () => map.fit());

fillCharts().catch(lost).then(() => repeat(() => refreshStatus().catch(lost).then(() => 1000)));
repeat(async () => {
  try {
    const frame = await api.frame();
    stride = frame.stride;
    map.setFrame(frame);
    if (!chosenView && serverCount) show(frame.servers.length ? "map" : "servers");
    else if (chosenView === "servers") await serverTable.refresh();
    return frame.pauseMs;
  } catch {
    return 1000; // the status poll says what is wrong
  }
});
