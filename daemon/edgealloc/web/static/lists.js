// The lists. The daemon filters, sorts and pages them, since they may be far longer than a page can hold.

import { changed, current, ofView } from "./address.js";
import { anchor, element, link, waitersOf } from "./dom.js";
import { clock, count, duration, percent, plural, REASONS, seats, standing, trouble, unbroken } from "./words.js";

const prose = (text) => element("span", { class: "prose" }, text);
const tone = (condition) => (
  { up: "", parked: "hint", booting: "hint", slow: "doubtful", cordoned: "doubtful", draining: "doubtful" }[condition] ?? "bad"
);
const subject = ({ kind, id }) => (kind === "gateway" ? `Gateway ${id}` : link("server", id));
const problem = (row) => [trouble(row), row.waiting > 0 && [" ", waitersOf(row), " for it."]];
const BY_NAME = ["id", "server"]; // these orders start from the lowest, and the others from the highest

// A column is its title, the order that it sorts by if any, and its cell.
export const LISTS = {
  problems: {
    kinds: { gateway: "gateway offline", stuck: "stuck in a drain" },
    columns: [["Where", null, subject], ["What is wrong", null, (row) => prose(problem(row))]],
    empty: "No server or gateway is in trouble.",
    note: "The gravest come first. A server that is booting, or parked and empty, is no problem.",
  },
  servers: {
    order: "id",
    columns: [
      ["Server", "id", ({ id }) => link("server", id)],
      ["Condition", null, (server) => element("span", { class: tone(server.condition) }, standing(server))],
      ["Users", "users", seats],
      ["Waiting", "waiting", ({ waiting }) => count(waiting)],
      ["Measured load", "measured_load", ({ measured_load: load }) => load?.toFixed(2) ?? "–"],
      ["Usable share", "usable_share", ({ usable_share: share }) => percent(share)],
      ["Seats taken", "occupancy", ({ occupancy }) => percent(occupancy)],
      ["Capacity in use", "utilisation", ({ utilisation }) => percent(utilisation)],
      ["Mean QoE", "mean_qoe", ({ users, mean_qoe: qoe }) => (users ? qoe.toFixed(2) : "–")],
      ["Cost an hour", "cost_per_hour", ({ cost_per_hour: cost }) => cost],
    ],
    empty: "No server has registered yet.",
    note: "A seat is the capacity for one user at the lowest level, and a kept one counts as taken. "
      + "Spare capacity goes into higher levels, so it can all be in use while seats are free.",
  },
  waiting: {
    order: "waited",
    kinds: REASONS,
    columns: [
      ["User", "id", ({ id }) => link("user", id)],
      ["Waited", "waited", ({ waited_s: seconds }) => duration(seconds)],
      ["Why", null, ({ why }) => prose(unbroken(why))],
      ["Room", null, ({ room }) => (room ? link("room", room) : "–")],
      ["Priority", "priority", ({ priority }) => priority],
    ],
    empty: "Nobody waits.",
    note: "These users are in the cloud. A wait counts from the daemon's start at the earliest.",
  },
  rooms: {
    order: "waiting",
    kinds: { whole: "all served", split: "some wait", unplaced: "all wait" },
    columns: [
      ["Room", "id", ({ id }) => link("room", id)],
      ["Server", "server", ({ server }) => (server === null ? "none" : link("server", server))],
      ["Members", "members", ({ members, room_size: size }) => (size > members ? `${members} of ${size}` : members)],
      ["Waiting", "waiting", ({ members, served }) => members - served],
      ["Kept seats", "kept_seats", ({ kept_seats: kept }) => kept],
    ],
    empty: "There are no rooms.",
    note: "A room's members share one server, which keeps seats for those who are still expected.",
  },
};

// Returns what to ask the daemon for. An address is anyone's to edit, so what makes no sense in it is passed over.
export function queryOf(name) {
  const { order: asked, only, for: server, page, descending: direction } = current(), { order: usual, columns } = LISTS[name];
  const order = columns.some(([, each]) => each === asked) ? asked : usual;
  const descending = order && (direction ? direction === "yes" : !BY_NAME.includes(order));
  const query = { order, descending, only, for: name === "waiting" && server, page: /^[1-9]\d{0,7}$/.test(page) && page };
  return Object.fromEntries(Object.entries(query).filter(([, value]) => value));
}

function heading([title, order], query) {
  if (!order) return element("th", title);
  const active = order === query.order, descending = active ? !query.descending : !BY_NAME.includes(order);
  const sorted = active ? (query.descending ? "descending" : "ascending") : "none";
  const href = changed({ order, descending: descending ? "yes" : "no", page: null });
  return element("th", { "aria-sort": sorted }, anchor(`order ${order}`, href, title));
}

function filters(list, kinds, { only = null }) {
  const total = Object.values(kinds).reduce((sum, n) => sum + n, 0);
  const choices = [[null, total], ...Object.entries({ ...(only && { [only]: 0 }), ...kinds }).sort()];
  return element("nav", { "aria-label": "Show only" }, choices.map(([kind, n]) => anchor(
    `only ${kind}`, changed({ only: kind, page: null }), `${Object.hasOwn(list.kinds ?? {}, kind) ? list.kinds[kind] : kind ?? "all"} ${count(n)}`,
    { "aria-current": kind === only },
  )));
}

function pager({ page, pages }) {
  const step = (title, to) => anchor(title, changed({ page: to }), title, { "aria-disabled": to === page });
  return element("nav", { "aria-label": "Pages", ...(pages === 1 && { hidden: "" }) },
    step("Previous", Math.max(1, page - 1)), step("Next", Math.min(pages, page + 1)), `Page ${count(page)} of ${count(pages)}`);
}

export function listPanel(name, query, answer) {
  const list = LISTS[name];
  const rows = answer.rows.map((row) => element("tr", list.columns.map(([, , cell]) => element("td", cell(row)))));
  const head = element("thead", element("tr", list.columns.map((column) => heading(column, query))));
  return [
    element("p", query.for ? ["Those who could use ", link("server", query.for), ". ", anchor("everyone", ofView(name), "Show everyone")] : { hidden: "" }),
    filters(list, answer.kinds, query),
    pager(answer),
    element("div", { class: "rows" }, element("table", head, element("tbody", rows))),
    element("p", { class: "hint" }, rows.length ? list.note : query.only ? "There is none of that kind now." : list.empty,
      answer.pauseMs > 3000 && ` To spare the daemon, this list is next refreshed at ${clock(Date.now() + answer.pauseMs)}.`),
  ];
}

// The gravest problems, and what is wrong with the service as a whole.
export function attentionPanel(status, problems, most) {
  const { cloud, users, servers, limited, demands_understated_by: factor, delay_s: delay, history_problem: unrecorded } = status;
  const more = problems.count - most;
  const items = [
    delay > 2 && `The daemon is behind: events wait ${duration(delay)} for their turn.`,
    unrecorded && `The history cannot be written: ${unrecorded}.`,
    !servers && "No server has registered yet.",
    // One or two slow servers among many say nothing of the demands, even if no others report a load.
    factor && limited >= Math.min(3, servers) && `Demands look understated ${factor.toFixed(1)} times: ${plural(limited, "server is", "servers are")} slow.`,
    cloud && [anchor("waiting", ofView("waiting"), plural(cloud, "user waits", "users wait")), ` in the cloud, of ${count(users)}.`],
    ...problems.rows.slice(0, most).map((row) => [subject(row), " ", problem(row)]),
    more > 0 && anchor("problems", ofView("problems"), plural(more, "more problem")),
  ].filter(Boolean);
  return [element("h2", items.length ? "Needs attention" : "Nothing needs attention"), element("ul", items.map((item) => element("li", item)))];
}
