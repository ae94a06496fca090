// One figure over the last five minutes, with its range and the time that it spans.

const GAP_S = 5;

// The points are [seconds, value], in order of time. The figure's elements are found by its id.
export function drawChart(id, points, format, text) {
  const label = document.getElementById(id), canvas = document.getElementById(`${id}-chart`);
  const { clientWidth: width, clientHeight: height } = canvas, ratio = devicePixelRatio;
  Object.assign(canvas, { width: width * ratio, height: height * ratio });
  label.textContent = text;
  if (!points.length) return;
  const pen = canvas.getContext("2d"), values = points.map(([, value]) => value), [now] = points.at(-1);
  const low = Math.min(...values), high = Math.max(...values), span = Math.max(now - points[0][0], 20);
  pen.scale(ratio, ratio);
  pen.strokeStyle = "#0b57d0";
  pen.lineWidth = 1.5;
  let last = -Infinity;
  for (const [at, value] of points) {
    const x = width - 2 - ((now - at) / span) * (width - 52);
    const y = high > low ? height - 5 - ((value - low) / (high - low)) * (height - 10) : height / 2;
    at - last > GAP_S ? pen.moveTo(x, y) : pen.lineTo(x, y);
    last = at;
  }
  pen.stroke();
  pen.fillStyle = "#5b6675";
  pen.font = "10px system-ui, sans-serif";
  pen.fillText(format(high), 3, 11);
  pen.fillText(format(low), 3, height - 3);
  label.previousElementSibling.textContent = `last ${Math.round(span)} s`;
}
