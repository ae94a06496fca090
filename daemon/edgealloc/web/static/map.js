// Draws servers and users. Few are drawn as shapes; many are written straight into pixels.

import { METRES_PER_DEGREE, Viewport } from "./viewport.js";

const CLOUD = [214, 31, 38];
const NO_MATCH = [190, 60, 170];
const RAMP = [[240, 178, 20], [38, 166, 130], [44, 72, 186]];
// In the order of CONDITIONS in views.py.
export const CONDITION_COLOURS = {
  up: "#39434f", slow: "#e07b00", cordoned: "#0089a8", draining: "#9334e6", booting: "#3f9b3f",
  parked: "#98a2af", down: "#7a4a21", offline: "#8c1d18", unhealthy: "#f0282d", crashing: "#e0409a",
};
const SERVER_COLOURS = Object.values(CONDITION_COLOURS);
const PARKED = Object.keys(CONDITION_COLOURS).indexOf("parked");
const MOST_SHAPES = 4000;
const MOST_SERVER_SHAPES = 1200;
const MOST_LABELS = 30;
const HEAD_START = { cross: 4, square: 3, dot: 0 }; // pixels
const TURN = 2 * Math.PI;

function levelColour(level, levels) {
  if (level < 0) return level === -1 ? CLOUD : NO_MATCH;
  const at = levels > 1 ? (2 * level) / (levels - 1) : 2, low = Math.min(1, Math.floor(at));
  return RAMP[low].map((value, i) => Math.round(value + (RAMP[low + 1][i] - value) * (at - low)));
}

export const colourOf = (level, levels) => `rgb(${levelColour(level, levels)})`;
const pixelOf = ([r, g, b]) => (255 << 24) | (b << 16) | (g << 8) | r;

export class CityMap {
  levels = 1;
  selection = null; // { lat, lon, radius_m, link: { lat, lon } }
  servers = { raw: [], step: 4, x: [], y: [] };
  users = { raw: [], step: 3, x: [], y: [] };
  #layer = document.createElement("canvas");
  #image = null;
  #scheduled = false;
  #fitted = false;
  #goal = null; // where to go once the map has been fitted

  constructor(canvas, onPick) {
    this.canvas = canvas;
    this.view = new Viewport(canvas, () => this.redraw(), (x, y) => onPick(this.#pick(x, y)));
  }

  setFrame({ servers, users }) {
    this.servers = this.#project(servers, 4);
    this.users = this.#project(users, 3);
    if (!this.#fitted) this.fit();
    this.redraw();
  }

  #project(raw, step) {
    const x = new Float64Array(raw.length / step), y = new Float64Array(x.length);
    for (let i = 0; i < x.length; i++) {
      y[i] = this.view.worldY(raw[i * step] / 1e7);
      x[i] = this.view.worldX(raw[i * step + 1] / 1e7);
    }
    return { raw, step, x, y };
  }

  // A server's radius in world degrees.
  #reach(i) {
    return (this.servers.raw[4 * i + 2] / METRES_PER_DEGREE) * Math.cosh((this.servers.y[i] * Math.PI) / 180);
  }

  fit() {
    const items = this.servers.x.length ? this.servers : this.users;
    if (!items.x.length || !this.view.width) return;
    let [west, north, east, south] = [Infinity, Infinity, -Infinity, -Infinity];
    items.x.forEach((x, i) => {
      const reach = items === this.servers ? this.#reach(i) : 0, y = items.y[i];
      [west, east] = [Math.min(west, x - reach), Math.max(east, x + reach)];
      [north, south] = [Math.min(north, y - reach), Math.max(south, y + reach)];
    });
    this.#fitted = true;
    this.view.show(west, north, east, south);
    if (this.#goal) this.centre(this.#goal);
  }

  centre(place) {
    this.#goal = this.#fitted ? null : place;
    if (this.#fitted) this.view.centre(place.lat, place.lon);
  }

  // Returns the mark nearest to a click. Of those on one spot, the one that is drawn on top counts as nearer.
  #pick(px, py) {
    const { scale, left, top } = this.view.transform();
    let best = null, nearest = 12;
    for (const { raw, step, x, y } of [this.servers, this.users]) {
      for (let i = 0; i < x.length; i++) {
        const mark = raw === this.servers.raw ? "square" : raw[i * step + 2] < 0 ? "cross" : "dot";
        const distance = Math.hypot(x[i] * scale + left - px, y[i] * scale + top - py) - HEAD_START[mark];
        if (distance < nearest) {
          nearest = distance;
          best = { mark, lat: raw[i * step] / 1e7, lon: raw[i * step + 1] / 1e7 };
        }
      }
    }
    return best;
  }

  redraw() {
    if (this.#scheduled) return;
    this.#scheduled = true;
    requestAnimationFrame(() => {
      this.#scheduled = false;
      this.draw();
    });
  }

  draw() {
    const t = this.view.transform(), { canvas } = this, ratio = devicePixelRatio;
    if (!t.width || !t.height) return;
    const [width, height] = [Math.round(t.width * ratio), Math.round(t.height * ratio)];
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    const pen = canvas.getContext("2d");
    pen.setTransform(ratio, 0, 0, ratio, 0, 0);
    pen.clearRect(0, 0, t.width, t.height);
    const servers = this.#visible(this.servers, t, (i) => this.#reach(i) * t.scale + 8);
    const users = this.#visible(this.users, t, () => 4);
    const serverShapes = servers.length <= MOST_SERVER_SHAPES, userShapes = users.length <= MOST_SHAPES;
    if (serverShapes) this.#drawCoverage(pen, t, servers);
    if (!serverShapes || !userShapes) this.#drawPixels(pen, t, userShapes ? [] : users, serverShapes ? [] : servers);
    if (userShapes) this.#drawUsers(pen, t, users, this.levels - 1, 0);
    // Those in trouble always get a shape, on top, so that nothing hides them.
    const inTrouble = (i) => ![0, PARKED].includes(this.servers.raw[4 * i + 3] >> 10);
    const troubled = servers.filter(inTrouble).subarray(0, MOST_SERVER_SHAPES);
    if (serverShapes) this.#drawGauges(pen, t, servers);
    this.#drawGauges(pen, t, troubled);
    if (troubled.length <= MOST_LABELS) this.#drawConditions(pen, t, troubled);
    if (userShapes) this.#drawUsers(pen, t, users, -1, -2); // last, so that nothing hides those who wait
    this.#drawSelection(pen, t);
    this.#drawScale(pen, t);
  }

  #visible({ x, y }, { scale, left, top, width, height }, margin) {
    const found = new Int32Array(x.length);
    let count = 0;
    for (let i = 0; i < x.length; i++) {
      const px = x[i] * scale + left, py = y[i] * scale + top, m = margin(i);
      if (px > -m && py > -m && px < width + m && py < height + m) found[count++] = i;
    }
    return found.subarray(0, count);
  }

  #drawCoverage(pen, { scale, left, top }, visible) {
    const { raw, x, y } = this.servers;
    pen.lineWidth = 1;
    pen.fillStyle = "#5a78a00a";
    for (const i of visible) {
      const condition = raw[4 * i + 3] >> 10;
      pen.strokeStyle = condition ? SERVER_COLOURS[condition] : "#5a78a040";
      pen.setLineDash(condition ? [5, 4] : []);
      pen.beginPath();
      pen.arc(x[i] * scale + left, y[i] * scale + top, this.#reach(i) * scale, 0, TURN);
      if (!condition && visible.length < 300) pen.fill();
      pen.stroke();
    }
    pen.setLineDash([]);
  }

  #drawGauges(pen, { scale, left, top }, visible) {
    const { raw, x, y } = this.servers, half = visible.length > 300 ? 4 : 6;
    for (const i of visible) {
      pen.lineWidth = [0, PARKED].includes(raw[4 * i + 3] >> 10) ? 1.5 : 3;
      const px = x[i] * scale + left, py = y[i] * scale + top, full = (2 * half * (raw[4 * i + 3] & 1023)) / 1000;
      pen.fillStyle = "#fff";
      pen.fillRect(px - half, py - half, 2 * half, 2 * half);
      pen.fillStyle = pen.strokeStyle = SERVER_COLOURS[raw[4 * i + 3] >> 10];
      pen.fillRect(px - half, py + half - full, 2 * half, full);
      pen.strokeRect(px - half, py - half, 2 * half, 2 * half);
    }
  }

  // In words, since colours alone are hard to tell apart.
  #drawConditions(pen, { scale, left, top }, visible) {
    const { raw, x, y } = this.servers, names = Object.keys(CONDITION_COLOURS);
    Object.assign(pen, { font: "600 12px system-ui, sans-serif", textAlign: "center", lineWidth: 3, strokeStyle: "#fff", fillStyle: "#1c2530" });
    for (const i of visible) {
      const label = [names[raw[4 * i + 3] >> 10], x[i] * scale + left, y[i] * scale + top - 11];
      pen.strokeText(...label);
      pen.fillText(...label);
    }
  }

  #drawUsers(pen, { scale, left, top }, visible, highest, lowest) {
    const { raw, x, y } = this.users;
    pen.lineWidth = 2;
    for (let level = highest; level >= lowest; level--) {
      pen.fillStyle = pen.strokeStyle = colourOf(level, this.levels);
      for (const i of visible) {
        if (raw[3 * i + 2] !== level) continue;
        const px = x[i] * scale + left, py = y[i] * scale + top;
        pen.beginPath();
        if (level >= 0) {
          pen.arc(px, py, 3, 0, TURN);
          pen.fill();
        } else {
          for (const side of [-4, 4]) {
            pen.moveTo(px - 4, py - side);
            pen.lineTo(px + 4, py + side);
          }
          pen.stroke();
        }
      }
    }
  }

  #drawPixels(pen, { scale, left, top, width, height }, users, servers) {
    if (this.#image?.width !== width || this.#image?.height !== height) {
      this.#image = new ImageData(width, height);
      Object.assign(this.#layer, { width, height });
    }
    const pixels = new Int32Array(this.#image.data.buffer).fill(0);
    const dot = ({ x, y }, i, size, colour) => {
      const px = (x[i] * scale + left - size / 2) | 0, py = (y[i] * scale + top - size / 2) | 0;
      if (px < 0 || py < 0 || px + size > width || py + size > height) return;
      for (let row = 0, at = py * width + px; row < size; row++, at += width) {
        for (let column = 0; column < size; column++) pixels[at + column] = colour;
      }
    };
    const { raw } = this.users, size = users.length > 30000 ? 2 : 3;
    const palette = Array.from({ length: this.levels }, (_, level) => pixelOf(levelColour(level, this.levels)));
    for (const i of users) if (raw[3 * i + 2] >= 0) dot(this.users, i, size, palette[raw[3 * i + 2]]);
    const greys = Array.from({ length: 1024 }, (_, full) => pixelOf(Array(3).fill(Math.round(215 - full / 6.2))));
    const marks = SERVER_COLOURS.map((hex) => pixelOf([1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16))));
    for (const i of servers) {
      const state = this.servers.raw[4 * i + 3];
      dot(this.servers, i, state >> 10 ? 7 : size, state >> 10 ? marks[state >> 10] : greys[state]);
    }
    const clouds = [NO_MATCH, CLOUD].map(pixelOf); // last, so that nothing hides them
    for (const i of users) if (raw[3 * i + 2] < 0) dot(this.users, i, size + 1, clouds[raw[3 * i + 2] + 2]);
    this.#layer.getContext("2d").putImageData(this.#image, 0, 0);
    pen.drawImage(this.#layer, 0, 0);
  }

  #drawSelection(pen, { scale, left, top }) {
    if (this.selection?.lat == null) return;
    const { lat, lon, radius_m: radius, link } = this.selection, { view } = this;
    const screen = (place) => [view.worldX(place.lon) * scale + left, view.worldY(place.lat) * scale + top];
    const here = screen({ lat, lon });
    pen.strokeStyle = "#0b57d0";
    pen.lineWidth = 2;
    for (const pixels of [12, ((radius ?? 0) / METRES_PER_DEGREE / Math.cos((lat * Math.PI) / 180)) * scale]) {
      pen.beginPath();
      pen.arc(...here, pixels, 0, TURN);
      pen.stroke();
    }
    if (link?.lat != null) {
      pen.beginPath();
      pen.moveTo(...here);
      pen.lineTo(...screen(link));
      pen.stroke();
    }
  }

  #drawScale(pen, { width, height }) {
    const most = 100 * this.view.metresPerPixel(), power = 10 ** Math.floor(Math.log10(most));
    const metres = power * [5, 2, 1].find((step) => step * power <= most), pixels = (100 * metres) / most;
    pen.fillStyle = "#1c2530";
    pen.fillRect(width - 16 - pixels, height - 16, pixels, 2);
    pen.font = "12px system-ui, sans-serif";
    pen.textAlign = "right";
    pen.fillText(metres >= 1000 ? `${metres / 1000} km` : `${metres} m`, width - 16, height - 21);
  }
}
