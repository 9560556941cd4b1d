// Light curves are drawn here, not as images: hundreds stay small, and years of data can be zoomed.
const DATA = JSON.parse(control("curve-data").textContent);
const MARGIN = { left: 72, right: 14, top: 8, bottom: 36 };
const HEIGHT = 220;
let zoom = null; // the range of the horizontal axis, the same for all curves

const byTime = () => control("axis").value === "time";
const start = (exposure) => (byTime() ? DATA.start[exposure] : exposure - 0.5);
const stop = (exposure) => (byTime() ? DATA.stop[exposure] : exposure + 0.5);

function add(parent, tag, attributes, text = "") {
  const node = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

function ticks([low, high], count) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const digits = Math.min(12, Math.max(0, -Math.floor(Math.log10(step) + 1e-9)));
  const first = Math.ceil(low / step);
  const values = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
  return values.map((value) => [value, value.toFixed(digits)]);
}

function padded(values, fraction) {
  const low = values.reduce((a, b) => Math.min(a, b), Infinity);
  const high = values.reduce((a, b) => Math.max(a, b), -Infinity);
  if (!(high > low)) return isFinite(low) ? [low - 1, low + 1] : [-1, 1];
  return [low - fraction * (high - low), high + fraction * (high - low)];
}

// A bin that was hardly seen must not flatten the others; a significant one always fits.
function fluxRange(bins, curve) {
  const errors = bins.map((bin) => bin.error).sort((a, b) => a - b);
  const limit = control("full").checked ? Infinity : 10 * errors[(errors.length - 1) >> 1];
  const shown = bins.filter((bin) => bin.error <= limit || Math.abs(bin.value) > 3 * bin.error);
  const ends = shown.flatMap((bin) => [bin.value - bin.error, bin.value + bin.error]);
  return padded([...ends, ...(curve.truth ?? []), ...(curve.zero ? [0] : [])], 0.07);
}

function drawAxes(svg, x, y, width, height, label) {
  for (const [value, text] of ticks(y.range, 5)) {
    const at = MARGIN.top + y(value);
    add(svg, "path", { class: value ? "rule" : "zero", d: `M${MARGIN.left},${at}h${width}` });
    add(svg, "text", { x: MARGIN.left - 5, y: at + 4, "text-anchor": "end" }, text);
  }
  for (const [value, text] of ticks(x.range, width / 85)) {
    if (!byTime() && !Number.isInteger(value)) continue;
    const at = MARGIN.left + x(value);
    add(svg, "path", { class: "rule", d: `M${at},${MARGIN.top}v${height}` });
    if (x(value) < width - 15) add(svg, "text", { x: at, y: HEIGHT - 21, "text-anchor": "middle" }, text);
  }
  add(svg, "path", { class: "frame", d: `M${MARGIN.left},${MARGIN.top}v${height}h${width}` });
  const centred = { "text-anchor": "middle" };
  add(svg, "text", { ...centred, x: MARGIN.left + width / 2, y: HEIGHT - 4 }, byTime() ? "MJD (TT)" : "Exposure number");
  add(svg, "text", { ...centred, transform: `translate(11,${MARGIN.top + height / 2})rotate(-90)` }, label);
}

function drawBins(area, bins, x, y, kind) {
  let [errors, levels] = ["", ""];
  for (const bin of bins) {
    const width = Math.max(2, x(bin.stop) - x(bin.start));
    const left = (x(bin.start) + x(bin.stop) - width) / 2;
    errors += `M${left},${y(bin.value - bin.error)}h${width}V${y(bin.value + bin.error)}H${left}z`;
    levels += `M${left},${y(bin.value)}h${width}`;
  }
  if (!bins.length) return;
  add(area, "path", { class: `error ${kind}`, d: errors });
  add(area, "path", { class: `level ${kind}`, d: levels });
}

function describe(bin, unit) {
  const value = bin.value === null ? "undetermined" : `${bin.value} \u00b1 ${bin.error} ${unit}`;
  const times = `MJD ${DATA.start[bin.first].toFixed(3)}\u2013${DATA.stop[bin.last].toFixed(3)}`;
  return [value, times, `exposures ${bin.first}\u2013${bin.last}`, bin.flags].filter(Boolean).join("; ");
}

function follow(svg, x, height, onHover) {
  const pixel = (event) => event.clientX - svg.getBoundingClientRect().left;
  const brush = add(svg, "rect", { class: "brush", y: MARGIN.top, height, width: 0 });
  let from = null;
  svg.onpointerdown = (event) => (from = pixel(event));
  svg.onpointermove = (event) => {
    onHover(x.invert(pixel(event) - MARGIN.left));
    if (from === null) return;
    svg.setPointerCapture(event.pointerId);
    brush.setAttribute("x", Math.min(from, pixel(event)));
    brush.setAttribute("width", Math.abs(from - pixel(event)));
  };
  svg.onpointerup = svg.onpointercancel = (event) => {
    const ends = [from ?? pixel(event), pixel(event)].sort((a, b) => a - b);
    const range = ends.map((end) => x.invert(end - MARGIN.left));
    from = null;
    brush.setAttribute("width", 0);
    if (event.type === "pointerup" && ends[1] - ends[0] > 5 && range[1] - range[0] > 1e-4) setZoom(range);
  };
  svg.ondblclick = () => setZoom(null);
}

function scale(range, from, to) {
  const slope = (to - from) / (range[1] - range[0]);
  const map = (value) => Math.max(-1e4, Math.min(1e4, from + slope * (value - range[0])));
  return Object.assign(map, { range, invert: (pixel) => range[0] + (pixel - from) / slope });
}

function draw(plot, outerWidth) {
  const curve = DATA.curves[plot.dataset.curve];
  const [svg, readout] = plot.children;
  const [width, height] = [outerWidth - MARGIN.left - MARGIN.right, HEIGHT - MARGIN.top - MARGIN.bottom];
  const x = scale(zoom ?? padded([start(0), stop(DATA.stop.length - 1)], 0.01), 0, width);
  const bins = curve.bins
    .map(([first, last, value, error, flags]) => ({ first, last, value, error, flags, start: start(first), stop: stop(last) }))
    .filter((bin) => bin.stop > x.range[0] && bin.start < x.range[1]);
  const known = bins.filter((bin) => bin.value !== null);
  const y = scale(fluxRange(known, curve), height, 0);
  svg.replaceChildren();
  drawAxes(svg, x, y, width, height, curve.unit);
  const area = add(svg, "svg", { x: MARGIN.left, y: MARGIN.top, width, height });
  drawBins(area, known.filter((bin) => !bin.flags), x, y, "");
  drawBins(area, known.filter((bin) => bin.flags), x, y, "flagged");
  if (curve.truth) {
    const points = curve.truth.map((value, i) => `${x((start(i) + stop(i)) / 2)},${y(value)}`);
    add(area, "path", { class: "truth", d: `M${points.join("L")}` });
  }
  const outside = known.filter((bin) => bin.value < y.range[0] || bin.value > y.range[1]).length;
  const missing = [[outside, "off the scale, with large errors"], [bins.length - known.length, "undetermined"]];
  const remark = missing.filter(([n]) => n).map(([n, why]) => `${n} bin${n > 1 ? "s" : ""} ${why}`).join("; ");
  readout.textContent = remark;
  svg.onpointerleave = () => (readout.textContent = remark);
  follow(svg, x, height, (at) => {
    const distance = (bin) => Math.max(bin.start - at, at - bin.stop);
    const nearest = bins.reduce((a, b) => (distance(b) < distance(a) ? b : a), bins[0]);
    if (nearest) readout.textContent = describe(nearest, curve.unit);
  });
}

function drawAll() {
  // Measure all, then draw all: taking turns would lay the page out again for every curve.
  const plots = all(".plot").map((plot) => [plot, plot.clientWidth]);
  for (const [plot, width] of plots) if (width > 120) draw(plot, width);
}

function setZoom(range) {
  zoom = range;
  control("reset").disabled = range === null;
  drawAll();
}

control("axis").addEventListener("change", () => setZoom(null));
control("reset").addEventListener("click", () => setZoom(null));
control("full").addEventListener("change", drawAll);
document.addEventListener("filtered", drawAll);
window.addEventListener("resize", drawAll);
