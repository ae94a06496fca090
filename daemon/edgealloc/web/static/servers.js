// The table of servers. The daemon sorts it, since there may be far more than a page can hold.

import * as api from "./api.js";
import { element, link, percent, standing } from "./panel.js";

const COLUMNS = [
  ["id", "Server", (server) => link("server", server.id)],
  ["status", "Status", standing],
  ["users", "Users", ({ users, kept_seats: kept }) => `${users}${kept ? ` + ${kept} kept` : ""}`],
  ["occupancy", "Seats taken", ({ occupancy, most_users: seats }) => `${percent(occupancy)} of ${seats}`],
  ["utilisation", "Capacity in use", ({ utilisation }) => percent(utilisation)],
  ["measured_load", "Measured load", ({ measured_load: load }) => load?.toFixed(2) ?? "–"],
  ["usable_share", "Usable share", ({ usable_share: share }) => percent(share)],
  ["mean_qoe", "Mean QoE", ({ users, mean_qoe: qoe }) => (users ? qoe.toFixed(2) : "–")],
  ["waiting", "Waiting", ({ waiting }) => `${waiting}`],
];

export class ServerTable {
  #order = "id";
  #descending = false;
  #shown = "";
  #heads;
  #body = element("tbody");
  #note = element("p");

  constructor(section, onError) {
    this.#heads = COLUMNS.map(([order, title]) => {
      const button = element("button", title);
      button.addEventListener("click", () => {
        this.#descending = order === this.#order ? !this.#descending : order !== "id";
        this.#order = order;
        this.refresh().catch(onError);
      });
      return element("th", button);
    });
    const head = element("thead", element("tr", ...this.#heads));
    section.append(element("table", head, this.#body), this.#note);
  }

  async refresh() {
    const [order, descending] = [this.#order, this.#descending];
    const { servers, rows } = await api.servers(order, descending);
    const state = JSON.stringify([order, descending, servers, rows]);
    if (state === this.#shown || order !== this.#order || descending !== this.#descending) return;
    this.#shown = state;
    COLUMNS.forEach(([name], i) => {
      this.#heads[i].setAttribute("aria-sort", name === order ? (descending ? "descending" : "ascending") : "none");
    });
    this.#body.replaceChildren(...rows.map((row) => element("tr", ...COLUMNS.map(([, , cell]) => element("td", cell(row))))));
    const count = rows.length < servers ? `The first ${rows.length} of ${servers.toLocaleString("en")} servers. ` : "";
    this.#note.textContent = servers
      ? `${count}A seat is the capacity for one user at the lowest level. Spare capacity goes into higher levels, so it can all be in use while seats are free.`
      : "No server has registered yet.";
  }
}
