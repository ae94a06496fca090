// The details of a user or a server. Ids only ever become text nodes.

export function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

function table(headers, rows) {
  const row = (tag, cells) => element("tr", ...cells.map((cell) => element(tag, cell)));
  return element("table", ...(headers ? [row("th", headers)] : []), ...rows.map((cells) => row("td", cells)));
}

export function link(kind, id) {
  const button = element("button", id);
  button.className = "link";
  Object.assign(button.dataset, { kind, id });
  return button;
}

const amounts = (values) => Object.entries(values).map(([name, amount]) => `${name}\u00a0${amount}`).join(", ");
const place = ({ server, level }) => (server === null ? "the cloud" : `${server} at ${level}`);
const section = (title, headers, rows) => (rows.length ? [element("h3", title), table(headers, rows)] : []);

const CRASHES = { crashing: "it keeps crashing", on_trial: "on trial after repeated crashes" };
export const standing = ({ status, health, healthy, leaving, life }) => (
  [status, healthy === false ? "unhealthy" : health, leaving && "leaving", CRASHES[life]].filter(Boolean).join(", ")
);
export const percent = (share) => `${Math.round(100 * share)}%`;
const loadText = ({ measured_load: load, usable_share: share }) => (
  [load !== null && `load ${load.toFixed(2)}`, share < 1 && `${percent(share)} usable`].filter(Boolean).join(", ")
);
const termsText = (terms) => Object.entries(terms)
  .map(([name, value]) => `${name} ${typeof value === "object" ? amounts(value) : value}`).join("; ");

const roomState = ({ served, members, kept_seats: kept, kept_for_s: seconds }) => (
  `${served} of ${members} members served${kept ? `, and ${kept} seats kept for ${Math.ceil(seconds)} s` : ""}`
);

const TROUBLES = {
  offline: (users) => (users ? `is offline, still with ${users} users` : "is offline"),
  held: (users) => `went offline with many others; its ${users} users are held`,
  stuck: (users) => `is stuck in a drain, with ${users} left`,
  limited: (users, share) => `is held to ${percent(share)} of its capacity by its load`,
  full: (users) => `turns ${users} away`,
};

export function attentionPanel(entries) {
  const items = entries.map(({ server, trouble, users, share }) => element("li", link("server", server), ` ${TROUBLES[trouble](users, share)}`));
  return [element("h3", "Needs attention"), element("ul", ...items)];
}

export function userPanel({ user, gateway, anywhere, terms, room, assignment, why, next_level: next, covering, history }) {
  const where = assignment.server === null
    ? [`In the cloud (${assignment.reason})`]
    : ["On ", link("server", assignment.server), ` at ${assignment.level}, QoE ${assignment.qoe}`];
  return [
    element("h2", `User ${user}`),
    element("p", ...where, `, through gateway ${gateway}.`, anywhere ? " It can use any server." : ""),
    ...(Object.keys(terms).length ? [element("p", `Terms: ${termsText(terms)}.`)] : []),
    ...(room ? [element("p", "In room ", link("room", room.id), `, with ${roomState(room)}.`)] : []),
    element("p", element("b", why)),
    ...section("Covering servers", ["server", "spare", next ? `lacks for ${next}` : ""], covering.map((entry) => [
      element("span", link("server", entry.server), entry.status === "up" && entry.health !== "offline" ? "" : ` ${standing(entry)}`,
        entry.rtt_ms ? ` ${entry.rtt_ms}\u00a0ms` : "", loadText(entry) && ` (${loadText(entry)})`),
      amounts(entry.free),
      (entry.ruled_out_by.length ? `ruled out by ${entry.ruled_out_by.join(" and ")}` : amounts(entry.short_by)) || (next ? "nothing" : ""),
    ])),
    ...section("Last changes", ["time", "became", "after"], history.toReversed().map((entry) => [
      new Date(entry.at).toLocaleTimeString([], { hourCycle: "h23" }), place(entry),
      entry.because ? `${entry.event}: ${entry.because}` : entry.event,
    ])),
  ];
}

export function roomPanel(room) {
  return [
    element("h2", `Room ${room.id}`),
    element("p", ...(room.server === null ? ["On no server"] : ["On ", link("server", room.server)]), `, with ${roomState(room)}.`),
    ...section("Members", ["user", "level"], room.users.slice(0, 100).map(({ user, level, reason }) => (
      [link("user", user), level ?? `in the cloud (${reason})`]
    ))),
  ];
}

export function serverPanel(server) {
  const listed = server.residents.slice(0, 100);
  return [
    element("h2", `Server ${server.id}`),
    table(null, [
      ["status", standing(server)],
      ...(server.empties_in_s === null ? [] : [["emptied in", `${Math.ceil(server.empties_in_s)} s${server.held ? " (held)" : ""}`]]),
      ...(Object.keys(server.labels).length ? [["labels", amounts(server.labels)]] : []),
      ["users", `${server.users} of at most ${server.most_users} (${amounts(server.levels)})`],
      ...(server.rooms ? [["rooms", `${server.rooms}, with ${server.kept_seats} seats kept`]] : []),
      ["waiting", `${server.waiting} in its coverage`],
      ["in use", `${percent(server.utilisation)} of its tightest resource`],
      ["capacity", amounts(server.capacity)],
      ...(server.measured_load === null ? [] : [["measured load", server.measured_load.toFixed(2)]]),
      ["usable share", percent(server.usable_share)],
      ["spare", amounts(server.free)],
      ["endpoint", server.endpoint ?? "none"],
    ]),
    ...section(listed.length < server.users ? `First ${listed.length} users` : "Users", ["user", "level", "could move"],
      listed.map((entry) => [
        element("span", link("user", entry.user), ...(entry.room ? [" in ", link("room", entry.room)] : [])),
        entry.level,
        entry.stays_because ?? "yes",
      ])),
  ];
}
