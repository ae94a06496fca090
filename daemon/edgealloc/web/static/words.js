// Numbers and states, as the page says them.

export const count = (value) => Math.round(value).toLocaleString("en");
export const plural = (n, one, many = `${one}s`) => `${count(n)} ${n === 1 ? one : many}`;
export const percent = (share) => `${Math.round(100 * share)}%`;
export const amounts = (values) => Object.entries(values).map(([name, amount]) => `${name}\u00a0${amount}`).join(", ");
export const unbroken = (text) => text.replace(/(\d) s\b/g, "$1\u00a0s"); // a number stays with its unit

export function duration(seconds) {
  const [unit, size] = [["days", 86400], ["h", 3600], ["min", 60]].find(([, each]) => seconds >= 2 * each) ?? ["s", 1];
  return `${Math.round(seconds / size)}\u00a0${unit}`;
}

export const REASONS = {
  no_capacity: "no seat",
  closed: "servers out of service",
  no_coverage: "not covered",
  no_match: "terms not met",
  room_full: "no seat with its room",
  room_elsewhere: "room out of reach",
};

// A server's condition, and the operator's status where that says something more.
export const standing = ({ condition, status, leaving, life, usable_share: share }) => (
  [condition === "slow" ? `slow, ${percent(share)} usable` : condition, !["up", condition].includes(status) && status, leaving && "leaving", life === "on_trial" && "on trial"]
    .filter(Boolean).join(", ")
);

export const seats = ({ users, kept_seats: kept, most_users: most }) => (
  `${count(users)}${kept ? ` + ${count(kept)} kept` : ""} of ${count(most)}`
);

export const clock = (time) => `${new Date(time).toISOString().slice(11, 19)}\u00a0UTC`;

// Why a server counts as offline, and since when.
export const silence = ({ said_offline: said, leaving, heard_s_ago: seconds }) => (
  `${leaving ? "it left, as it announced" : said ? "its connection ended" : "its beats stopped"}; last heard ${duration(seconds)} ago`
);

function fate({ users, held, empties_in_s: seconds }) {
  if (!users) return "";
  const when = seconds === null ? "" : `, and is emptied in ${duration(Math.ceil(seconds))}`;
  return ` It still has ${plural(users, "user")}${when}.${held ? " Many went together, so check the network." : ""}`;
}

const TROUBLES = {
  gateway: ({ users }) => `is offline. Unless it returns, its ${plural(users, "user")} will be released.`,
  unhealthy: (server) => `is unhealthy: its agent lives, but its service fails.${fate(server)}`,
  offline: (server) => `is offline: ${silence(server)}.${fate(server)}`,
  crashing: () => "keeps crashing, and gets no users until it stays up.",
  down: () => "is set to down.",
  stuck: ({ users, status }) => (
    `is ${status === "parked" ? "parked, but not yet empty" : "stuck in a drain"}: ${plural(users, "user")} cannot be moved.`
  ),
  slow: ({ usable_share: share, measured_load: load }) => (
    `is slow: only ${percent(share)} of its capacity is usable${load === null ? "" : `, at a load of ${load.toFixed(2)}`}.`
  ),
  full: () => "has no free seat.",
};

// What follows the name of a server or gateway in the list of problems.
export const trouble = (row) => TROUBLES[row.kind](row);
