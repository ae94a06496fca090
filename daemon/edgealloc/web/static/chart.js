// One figure over the last five minutes, with its range and the time that it spans.

const SPAN_MS = 300_000;
const GAP_MS = 5000;

export class Chart {
  #points = [];

  constructor(id, format) {
    this.label = document.getElementById(id);
    this.canvas = document.getElementById(`${id}-chart`);
    this.format = format;
  }

  fill(points) {
    this.#points = [...points, ...this.#points];
  }

  add(value, text = this.format(value)) {
    const now = performance.now();
    this.#points = [...this.#points.filter((point) => now - point.at < SPAN_MS), { at: now, value }];
    this.label.textContent = text;
    this.#draw(now);
  }

  #draw(now) {
    const { canvas } = this, { clientWidth: width, clientHeight: height } = canvas, ratio = devicePixelRatio;
    Object.assign(canvas, { width: width * ratio, height: height * ratio });
    const pen = canvas.getContext("2d"), values = this.#points.map((point) => point.value);
    const low = Math.min(...values), high = Math.max(...values), span = Math.max(now - this.#points[0].at, 20_000);
    pen.scale(ratio, ratio);
    pen.strokeStyle = "#0b57d0";
    pen.lineWidth = 1.5;
    let last = -Infinity;
    for (const { at, value } of this.#points) {
      const x = width - 2 - ((now - at) / span) * (width - 52);
      const y = high > low ? height - 5 - ((value - low) / (high - low)) * (height - 10) : height / 2;
      at - last > GAP_MS ? pen.moveTo(x, y) : pen.lineTo(x, y);
      last = at;
    }
    pen.stroke();
    pen.fillStyle = "#5b6675";
    pen.font = "10px system-ui, sans-serif";
    pen.fillText(this.format(high), 3, 11);
    pen.fillText(this.format(low), 3, height - 3);
    this.label.previousElementSibling.textContent = `last ${Math.round(span / 1000)} s`;
  }
}
