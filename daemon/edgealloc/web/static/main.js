// Keeps the page up to date, and connects its parts.

import * as api from "./api.js";
import { Chart } from "./chart.js";
import { CityMap, colourOf, statusColour } from "./map.js";
import { attentionPanel, element, link, roomPanel, serverPanel, userPanel } from "./panel.js";

const byId = (id) => document.getElementById(id);
const count = (value) => Math.round(value).toLocaleString("en");
const percent = (value) => `${(100 * value).toFixed(1)}%`;
const charts = { qoe: new Chart("qoe", count), served: new Chart("served", percent), rate: new Chart("rate", count) };
export const map = new CityMap(byId("map"), (found) => pick(found).catch(lost));

let selected = null; // { kind, id, others: [{ kind, id }] }
let shown = "";
let listed = "";
let previous = null;
let stride = 1;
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

function legend({ levels, level_names: names, cloud }) {
  const entries = [
    ...names.map((name, i) => ["●", colourOf(i, names.length), `${name} ${count(levels[name])}`]),
    ["✕", colourOf(-1), `cloud ${count(cloud)}`],
    ["✕", colourOf(-2), "of them: no server meets its terms"],
    ["⬓", statusColour(0), "server, filled by its users"],
    ...["cordoned", "draining", "down", "offline"].map((name, i) => ["□", statusColour(i + 1), name]),
    ...(stride > 1 ? [["", "", `1 user in ${stride} is drawn`]] : []),
  ];
  byId("legend").replaceChildren(...entries.map(([mark, colour, text]) => {
    const sign = element("span", mark);
    sign.style.color = colour;
    return element("li", sign, text);
  }));
}

async function refreshStatus() {
  const status = await api.status(), at = performance.now();
  byId("identity").textContent = `${status.prefix} · ${status.policy} · ${status.role}`;
  warn(status.ready ? "" : `The daemon is not ready: ${status.problem}`);
  byId("map").classList.toggle("stale", !status.levels);
  if (!status.levels) return;
  lastAnswer = new Date();
  map.levels = status.level_names.length;
  legend(status);
  charts.qoe.add(status.total_qoe);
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
  charts.qoe.fill(samples.map(({ at, total_qoe: value }) => ({ at, value })));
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
document.querySelector("aside").addEventListener("click", ({ target: { dataset: { kind, id } } }) => {
  if (kind) select([{ kind, id }], true).catch(lost);
});
byId("zoom-in").addEventListener("click", () => map.view.zoom(1.6));
byId("zoom-out").addEventListener("click", () => map.view.zoom(1 / 1.6));
byId("fit").addEventListener("click", () => map.fit());

fillCharts().catch(lost).then(() => repeat(() => refreshStatus().catch(lost).then(() => 1000)));
repeat(async () => {
  try {
    const frame = await api.frame();
    stride = frame.stride;
    map.setFrame(frame);
    return frame.pauseMs;
  } catch {
    return 1000; // the status poll says what is wrong
  }
});
