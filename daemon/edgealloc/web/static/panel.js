// The details of a user, a server or a room.

import { element, link, waitersOf } from "./dom.js";
import { amounts, clock, count, duration, percent, plural, REASONS, seats, silence, standing, unbroken } from "./words.js";

const MOST_ROWS = 100;

function table(headers, rows) {
  const row = (tag, cells) => element("tr", cells.map((cell) => element(tag, cell)));
  return element("table", headers && row("th", headers), rows.filter(Boolean).map((cells) => row("td", cells)));
}

function section(title, headers, rows, total = rows.length) {
  const shown = rows.slice(0, MOST_ROWS), cut = shown.length < total ? `: ${shown.length} of ${count(total)}` : "";
  return rows.length > 0 && [element("h3", title + cut), table(headers, shown)];
}

const place = ({ server, level }) => (server === null ? "the cloud" : `${server} at ${level}`);
const termsText = (terms) => Object.entries(terms)
  .map(([name, value]) => `${name} ${typeof value === "object" ? amounts(value) : value}`).join("; ");

const roomState = ({ served, members, kept_seats: kept, kept_for_s: seconds }) => (
  `${served} of ${plural(members, "member")} served`
  + (kept ? `, and ${plural(kept, "seat")} kept for ${duration(Math.max(1, seconds))}` : "")
);

function namedServers({ named_servers: names, round_trips: trips, covering }) {
  const known = new Set(covering.map(({ server }) => server));
  const trip = (name) => (!trips ? "not measured" : trips[name] === null ? "no answer" : `${trips[name]}\u00a0ms`);
  return section("Servers that it names", ["server", "round trip"], (names ?? []).map((name) => (
    [known.has(name) ? link("server", name) : `${name} (not registered)`, trip(name)]
  )));
}

function coveringServers({ covering, next_level: next, named_servers: names, anywhere }) {
  const remarks = (entry) => [
    entry.condition !== "up" && standing(entry),
    !names && entry.rtt_ms && `${entry.rtt_ms}\u00a0ms`,
    entry.measured_load !== null && `load ${entry.measured_load.toFixed(2)}`,
    entry.usable_share < 1 && `${percent(entry.usable_share)} usable`,
  ].filter(Boolean).join(", ");
  const lack = ({ ruled_out_by: terms, short_by: short }) => (
    terms.length ? `ruled out by ${terms.join(" and ")}` : amounts(short) || (next && "nothing")
  );
  const title = anywhere && covering.length >= MOST_ROWS ? "Some of the servers" : "Covering servers";
  return section(title, ["server", "spare", next && `lacks for ${next}`], covering.map((entry) => (
    [[link("server", entry.server), ` ${remarks(entry)}`], amounts(entry.free), lack(entry)]
  )));
}

function userPanel(details) {
  const { gateway, lat, lon, anywhere, terms, room, assignment, why, history } = details;
  const where = assignment.server === null
    ? `In the cloud (${REASONS[assignment.reason]})`
    : ["On ", link("server", assignment.server), ` at ${assignment.level}, QoE ${assignment.qoe}`];
  return [
    element("p", where, `, through gateway ${gateway}.`, anywhere && " It can use any server."),
    element("p", element("b", unbroken(why))),
    lat !== null && element("p", `At ${lat.toFixed(5)}, ${lon.toFixed(5)}.`),
    Object.keys(terms).length > 0 && element("p", `Terms: ${termsText(terms)}.`),
    room && element("p", "In room ", link("room", room.id), `, with ${roomState(room)}.`),
    namedServers(details),
    coveringServers(details),
    section("Last changes", ["UTC", "became", "after"], history.toReversed().map((entry) => [
      clock(entry.at).slice(0, 8), place(entry),
      entry.because ? `${entry.event}: ${entry.because}` : entry.event,
    ])),
  ];
}

function roomPanel(room) {
  const waitingFirst = room.users.toSorted((a, b) => (a.level !== null) - (b.level !== null));
  return [
    element("p", room.server === null ? "On no server" : ["On ", link("server", room.server)], `, with ${roomState(room)}.`),
    section("Members", ["user", "level"], waitingFirst.map(({ user, level, reason }) => (
      [link("user", user), level ?? `in the cloud (${REASONS[reason]})`]
    )), room.members),
  ];
}

function serverPanel(server) {
  const rooms = [...new Set(server.residents.map(({ room }) => room).filter(Boolean))].slice(0, MOST_ROWS);
  return [
    table(null, [
      ["condition", [standing(server), server.condition === "offline" && `: ${silence(server)}`]],
      server.status_at && ["status", `set to ${server.status} by ${server.status_by ?? "an operator"}, ${new Date(1000 * server.status_at).toISOString().slice(0, 10)} ${clock(1000 * server.status_at)}`],
      server.empties_in_s !== null && server.users && ["emptied in", `${duration(server.empties_in_s)}${server.held ? " (held)" : ""}`],
      ["users", `${seats(server)} (${amounts(server.levels)})`],
      ["waiting", server.waiting ? waitersOf(server) : "nobody"],
      rooms.length && ["rooms", rooms.map((room, i) => [i > 0 && ", ", link("room", room)])],
      server.measured_load !== null && ["measured load", server.measured_load.toFixed(2)],
      ["usable share", percent(server.usable_share)],
      ["in use", `${percent(server.utilisation)} of its tightest resource`],
      ["capacity", amounts(server.capacity)],
      ["spare", amounts(server.free)],
      Object.keys(server.labels).length && ["labels", amounts(server.labels)],
      ["cost an hour", server.cost_per_hour],
      ["endpoint", server.endpoint ?? "none"],
    ]),
    section("Users", ["user", "level", "could move"], server.residents.map((entry) => (
      [link("user", entry.user), entry.level, entry.can_move ? "yes" : `no: ${entry.stays_because}`]
    )), server.users),
  ];
}

export const PANELS = { user: userPanel, server: serverPanel, room: roomPanel };
