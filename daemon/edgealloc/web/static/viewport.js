// Which part of the world the canvas shows, and the gestures that change that.
// World coordinates are Mercator degrees, with x measured from the data so that it has no seam there.

const RADIANS = Math.PI / 180;
export const METRES_PER_DEGREE = 111195;

export class Viewport {
  origin = null; // the longitude at x = 0
  x = 0;
  y = 0;
  scale = 1; // pixels a degree

  constructor(canvas, onChange, onClick) {
    this.canvas = canvas;
    this.onChange = onChange;
    let drag = null;
    canvas.addEventListener("pointerdown", (event) => {
      drag = { x: event.clientX, y: event.clientY, distance: 0 };
      canvas.setPointerCapture(event.pointerId);
    });
    canvas.addEventListener("pointermove", (event) => {
      if (!drag) return;
      const dx = event.clientX - drag.x, dy = event.clientY - drag.y;
      drag = { x: event.clientX, y: event.clientY, distance: drag.distance + Math.hypot(dx, dy) };
      this.pan(dx, dy);
    });
    canvas.addEventListener("pointerup", (event) => {
      if (drag && drag.distance < 4) onClick(event.offsetX, event.offsetY);
      drag = null;
    });
    canvas.addEventListener("pointercancel", () => (drag = null));
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), event.offsetX, event.offsetY);
    }, { passive: false });
    canvas.addEventListener("keydown", (event) => {
      const step = { ArrowLeft: [60, 0], ArrowRight: [-60, 0], ArrowUp: [0, 60], ArrowDown: [0, -60] }[event.key];
      const factor = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 }[event.key];
      if (!(step || factor) || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      step ? this.pan(...step) : this.zoom(factor);
    });
    new ResizeObserver(onChange).observe(canvas);
  }

  get width() { return this.canvas.clientWidth; }
  get height() { return this.canvas.clientHeight; }

  worldX(lon) {
    this.origin ??= lon;
    return ((lon - this.origin + 540) % 360) - 180;
  }

  worldY(lat) { return -Math.asinh(Math.tan(Math.max(-89.9, Math.min(89.9, lat)) * RADIANS)) / RADIANS; }

  // Returns the function from world to screen, as plain numbers for tight loops.
  transform() {
    const { scale, width, height } = this;
    return { scale, width, height, left: width / 2 - this.x * scale, top: height / 2 - this.y * scale };
  }

  metresPerPixel() { return METRES_PER_DEGREE / Math.cosh(this.y * RADIANS) / this.scale; }

  pan(dx, dy) {
    this.x -= dx / this.scale;
    this.y -= dy / this.scale;
    this.onChange();
  }

  zoom(factor, px = this.width / 2, py = this.height / 2) {
    const scale = Math.max(1, Math.min(5e6, this.scale * factor));
    this.x += (px - this.width / 2) * (1 / this.scale - 1 / scale);
    this.y += (py - this.height / 2) * (1 / this.scale - 1 / scale);
    this.scale = scale;
    this.onChange();
  }

  show(west, north, east, south) {
    this.x = (west + east) / 2;
    this.y = (north + south) / 2;
    this.scale = 0.92 * Math.min(this.width / Math.max(east - west, 0.003), this.height / Math.max(south - north, 0.003));
    this.onChange();
  }

  centre(lat, lon) {
    this.x = this.worldX(lon);
    this.y = this.worldY(lat);
    this.scale = Math.max(this.scale, 6e4);
    this.onChange();
  }
}
