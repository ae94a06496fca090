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

export function userPanel({ user, gateway, assignment, why, next_level: next, covering, history }) {
  const where = assignment.server === null
    ? [`In the cloud (${assignment.reason})`]
    : ["On ", link("server", assignment.server), ` at ${assignment.level}, QoE ${assignment.qoe}`];
  return [
    element("h2", `User ${user}`),
    element("p", ...where, `, through gateway ${gateway}.`),
    element("p", element("b", why)),
    ...section("Covering servers", ["server", "free", next ? `lacks for ${next}` : ""], covering.map((entry) => [
      element("span", link("server", entry.server), entry.status === "up" ? "" : ` ${entry.status}`),
      amounts(entry.free),
      amounts(entry.short_by) || (next ? "nothing" : ""),
    ])),
    ...section("Last changes", ["time", "became", "after"], history.toReversed().map((entry) => [
      new Date(entry.at).toLocaleTimeString([], { hourCycle: "h23" }), place(entry), entry.event,
    ])),
  ];
}

export function serverPanel(server) {
  const listed = server.residents.slice(0, 100);
  return [
    element("h2", `Server ${server.id}`),
    table(null, [
      ["status", server.status],
      ["users", `${server.users} of at most ${server.most_users} (${amounts(server.levels)})`],
      ["waiting", `${server.waiting} in its coverage`],
      ["in use", `${Math.round(100 * server.utilisation)}% of its tightest resource`],
      ["capacity", amounts(server.capacity)],
      ["free", amounts(server.free)],
      ["endpoint", server.endpoint ?? "none"],
    ]),
    ...section(listed.length < server.users ? `First ${listed.length} users` : "Users", ["user", "level", "could move"],
      listed.map((entry) => [link("user", entry.user), entry.level, entry.can_move ? "yes" : "no"])),
  ];
}
