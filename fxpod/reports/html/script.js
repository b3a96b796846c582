// Draws the report's charts and fields. Names reach the page only as text.
"use strict";
const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const SIGNED = [[5, 48, 97], [107, 172, 209], [247, 247, 247], [229, 131, 104], [103, 0, 31]];
// The edges that a plane cuts, by how many of a tetrahedron's sorted corners lie below it.
const CUTS = [[], [[0, 1, 0, 2, 0, 3]], [[0, 2, 0, 3, 1, 3], [0, 2, 1, 3, 1, 2]], [[0, 3, 1, 3, 2, 3]], []];
const [LEFT, RIGHT, TOP, BOTTOM] = [62, 14, 10, 38];

const show = (x, digits = 5) => (Number.isFinite(x) ? String(+x.toPrecision(digits)) : "–");
const add = (parent, tag, properties) => parent.appendChild(Object.assign(document.createElement(tag), properties));
const unpack = (key, value) =>
  value?.packed === undefined ? value
    : new window[value.type](Uint8Array.from(atob(value.packed), (c) => c.charCodeAt(0)).buffer);

function range(...arrays) {
  let [low, high] = [Infinity, -Infinity];
  for (const array of arrays) for (const x of array) if (Number.isFinite(x)) [low, high] = [Math.min(low, x), Math.max(high, x)];
  return low < high ? [low, high] : low === high ? [low - (Math.abs(low) || 1), low + (Math.abs(low) || 1)] : [0, 1];
}

// A menu of names, or a slider if `options` holds an input's properties.
function control(box, name, options, draw) {
  const label = add(box, "label"), caption = add(label, "span", { textContent: name }), isMenu = Array.isArray(options);
  const input = isMenu ? add(label, "select") : add(label, "input", { type: "range", ...options });
  if (isMenu) options.forEach((text, value) => add(input, "option", { text, value }));
  if (isMenu ? options.length < 2 : !options.max) label.style.display = "none";
  return Object.assign(input, { name, caption, oninput: draw });
}

// Clears the canvas, draws the axes, and gives the maps between values and pixels.
function axes(canvas, [x0, x1], [y0, y1], names, isMap) {
  const whole = canvas.clientWidth, pen = canvas.getContext("2d"), ratio = (y1 - y0) / (x1 - x0);
  let width = whole - LEFT - RIGHT, height = 240;
  if (isMap && ratio > 0.1 && ratio < 10) [width, height] = [Math.min(width, 480 / ratio), Math.min(width * ratio, 480)];
  [width, height] = [Math.round(width), Math.round(height)];
  canvas.width = whole * devicePixelRatio;
  canvas.height = (height + TOP + BOTTOM + 34 * isMap) * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { font: "12px system-ui, sans-serif", fillStyle: "#445", strokeStyle: "#aab", textAlign: "center" });
  const X = (x) => LEFT + ((x - x0) / (x1 - x0)) * width, Y = (y) => TOP + ((y1 - y) / (y1 - y0)) * height;
  const ticks = (low, high, room, put) => {
    const rough = (high - low) / Math.max(room, 2), unit = 10 ** Math.floor(Math.log10(rough));
    const step = unit * [1, 2, 5, 10].find((factor) => factor * unit >= rough);
    for (let k = 0, first = Math.ceil(low / step); k < 20 && (first + k) * step <= high; k++) {
      const value = (first + k) * step, text = show(value, 12);
      put(value, text.length > 8 && step > Math.abs(value) / 100 ? (+text).toExponential() : text);
    }
  };
  pen.strokeRect(LEFT, TOP, width, height);
  pen.fillText(names[0], LEFT + width / 2, TOP + height + 32);
  ticks(x0, x1, width / 70, (x, text) => pen.fillText(text, X(x), TOP + height + 15));
  pen.textAlign = "right";
  ticks(y0, y1, height / 40, (y, text) => pen.fillText(text, LEFT - 5, Y(y) + 4, LEFT - 18));
  if (isMap) pen.fillText(names[1], 10, TOP + height / 2);
  const at = (i, j) => [x0 + (i / width) * (x1 - x0), y1 - (j / height) * (y1 - y0)];
  return { pen, X, Y, at, width, height };
}

// A curve: `line` with its `std`, and `dots`.
function plot(canvas, output, { x, line, std, dots, names }, limits) {
  const band = std && [-1.96, 1.96].map((reach) => line.map((y, k) => y + reach * std[k]));
  const [low, high] = limits ?? range(line, dots ?? []), typical = std ? std.toSorted()[std.length >> 1] : 0;
  const margin = 0.05 * (high - low) + 2.5 * (Number.isFinite(typical) ? typical : 0);
  const { pen, X, Y, at, width, height } = axes(canvas, range(x), [low - margin, high + margin], names, false);
  const path = (values, order) => order.forEach((k) => pen.lineTo(X(x[k]), Math.max(-1e4, Math.min(Y(values[k]), 1e4))));
  const order = [...x.keys()];
  pen.rect(LEFT - 3, TOP, width + 6, height), pen.clip();
  Object.assign(pen, { fillStyle: "#1f77b440", strokeStyle: "#1f5f9f", lineWidth: 1.5 });
  if (band) pen.beginPath(), path(band[0], order), path(band[1], order.toReversed()), pen.fill();
  pen.fillStyle = "#d9631e";
  dots?.forEach((y, k) => pen.fillRect(X(x[k]) - 1.5, Y(y) - 1.5, 3, 3));
  pen.beginPath(), path(line, order), pen.stroke();
  canvas.onpointermove = canvas.onpointerdown = (event) => {
    const [place] = at(event.offsetX - LEFT, 0);
    const k = order.reduce((best, each) => (Math.abs(x[each] - place) < Math.abs(x[best] - place) ? each : best));
    const read = dots ? `read ${show(dots[k], 6)}, fitted` : `${names[1]} =`;
    output.value = `${names[0]} = ${show(x[k], 10)}: ${read} ${show(line[k], 6)}${std ? ` ± ${show(std[k], 2)}` : ""}`;
  };
}

function chart(box, { curves }) {
  const draw = () => plot(canvas, output, curves[menu.value]);
  const menu = control(box, "show", curves.map((curve) => curve.names[1]), draw);
  const canvas = add(box, "canvas"), output = add(box, "output", { value: "Point at the chart for values." });
  return draw;
}

// Fills triangles whose corners are [column, row, depth, value]; the nearest wins.
function rasterise(triangles, width, height) {
  const values = new Float64Array(width * height).fill(NaN), depths = new Float64Array(width * height).fill(-Infinity);
  for (const [a, b, c] of triangles) {
    const area = (b[0] - a[0]) * (c[1] - a[1]) - (c[0] - a[0]) * (b[1] - a[1]);
    const span = (k, size) => [Math.max(Math.ceil(Math.min(a[k], b[k], c[k]) - 0.5), 0), Math.min(Math.max(a[k], b[k], c[k]), size - 1)];
    const [[i0, i1], [j0, j1]] = [span(0, width), span(1, height)];
    for (let j = j0; j <= j1; j++) for (let i = i0; i <= i1; i++) {
      const x = i + 0.5 - a[0], y = j + 0.5 - a[1];
      const s = (x * (c[1] - a[1]) - y * (c[0] - a[0])) / area, t = (y * (b[0] - a[0]) - x * (b[1] - a[1])) / area;
      const depth = a[2] + s * (b[2] - a[2]) + t * (c[2] - a[2]), pixel = j * width + i;
      if (s >= -1e-9 && t >= -1e-9 && s + t <= 1 + 1e-9 && depth > depths[pixel]) {
        depths[pixel] = depth;
        values[pixel] = a[3] + s * (b[3] - a[3]) + t * (c[3] - a[3]);
      }
    }
  }
  return values;
}

function field(box, { points, origin, cells, corners, layers, times, start, frame, sensors }) {
  const dim = origin.length, isSolid = corners === 4, isSurface = dim === 3 && !isSolid;
  const places = Array.from({ length: points.length / dim }, (_, n) => origin.map((x, k) => x + points[n * dim + k]));
  const menu = control(box, "show", layers.map((layer) => layer.name), draw);
  const time = control(box, "t", { max: times.length - 1, value: start }, draw);
  const share = (k) => Math.min(Math.max((1000 * (origin[k] - frame[0][k])) / (frame[1][k] - frame[0][k]), 1), 999);
  const across = isSolid && control(box, "cut across", ["x", "y", "z"], () => ((level.value = share(across.value)), draw()));
  const level = isSolid && control(box, "level", { min: 1, max: 999, value: share((across.value = 2)) }, draw);
  const turns = isSurface && [["turn", 30], ["tilt", 60]].map(([name, value]) => control(box, name, { max: 360, value }, draw));
  const canvas = add(box, "canvas"), output = add(box, "output", { value: "Point at the field for values." });

  // A place's two coordinates in the picture, and its height above it; their limits; their names.
  function view() {
    if (!isSurface) {
      const axis = isSolid ? +across.value : 2, [u, v] = [0, 1, 2].filter((k) => k !== axis);
      const cut = isSolid ? frame[0][axis] + (level.value / 1000) * (frame[1][axis] - frame[0][axis]) : 0;
      if (isSolid) level.caption.textContent = `${"xyz"[axis]} = ${show(cut)}`;
      return [(p) => [p[u], p[v], (p[axis] ?? 0) - cut], [u, v].map((k) => [frame[0][k], frame[1][k]]), ["xyz"[u], "xyz"[v]]];
    }
    const [[c, s], [C, S]] = turns.map((turn) => [Math.cos, Math.sin].map((f) => f((turn.value * Math.PI) / 180)));
    const centre = frame[0].map((x, k) => (x + frame[1][k]) / 2), radius = Math.hypot(...centre.map((x, k) => x - frame[0][k]));
    const project = (p) => {
      const [x, y, z] = p.map((each, k) => each - centre[k]), back = c * y - s * x;
      return [c * x + s * y, C * back + S * z, C * z - S * back];
    };
    return [project, [[-radius, radius], [-radius, radius]], ["across", ""]];
  }

  function draw() {
    const { name, steps, lows, highs } = layers[menu.value], now = +time.value, [low, high] = range(lows, highs);
    const values = places.map((_, n) => lows[now] + (steps[now * places.length + n] / 65535) * (highs[now] - lows[now]));
    time.caption.textContent = `t = ${show(times[now], 7)}`;
    if (dim === 1) return plot(canvas, output, { x: places.flat(), line: values, names: ["x", name] }, [low, high]);
    const [project, limits, names] = view(), { pen, X, Y, at, width, height } = axes(canvas, ...limits, names, true);
    const pixel = ([u, v, depth], n) => [X(u) - LEFT, Y(v) - TOP, depth, values[n]];
    const nodes = places.map(project).map(pixel), triangles = [];
    for (let k = 0; k < cells.length; k += corners) {
      const cell = Array.from(cells.subarray(k, k + corners), (n) => nodes[n]);
      const edge = (a, b) => a.map((x, i) => x + ((b[i] - x) * a[2]) / (a[2] - b[2]));
      if (!isSolid) triangles.push(cell);
      else for (const ends of CUTS[cell.filter((node) => node[2] < 0).length]) {
        cell.sort((a, b) => a[2] - b[2]);
        triangles.push([0, 2, 4].map((i) => edge(cell[ends[i]], cell[ends[i + 1]])));
      }
    }
    const isSigned = Math.min(-low, high) > 0.5 * Math.max(-low, high), palette = isSigned ? SIGNED : VIRIDIS;
    const ends = isSigned ? [Math.min(low, -high), Math.max(high, -low)] : [low, high];
    const found = rasterise(triangles, width, height), image = new ImageData(width, height);
    found.forEach((value, k) => {
      const place = Math.min(Math.max((4 * (value - ends[0])) / (ends[1] - ends[0]), 0), 3.999), stop = Math.floor(place);
      if (Number.isNaN(value)) return;
      for (let i = 0; i < 3; i++) image.data[4 * k + i] = palette[stop][i] + (place - stop) * (palette[stop + 1][i] - palette[stop][i]);
      image.data[4 * k + 3] = 255;
    });
    const sheet = new OffscreenCanvas(width, height), bar = pen.createLinearGradient(LEFT, 0, LEFT + Math.max(width, 150), 0);
    sheet.getContext("2d").putImageData(image, 0, 0);
    pen.drawImage(sheet, LEFT, TOP);
    pen.fillText(show(ends[1], 4), LEFT + Math.max(width, 150), TOP + height + BOTTOM + 28);
    pen.textAlign = "left";
    pen.fillText(show(ends[0], 4), LEFT, TOP + height + BOTTOM + 28);
    palette.forEach((colour, k) => bar.addColorStop(k / 4, `rgb(${colour})`));
    pen.fillStyle = bar;
    pen.fillRect(LEFT, TOP + height + BOTTOM + 4, Math.max(width, 150), 10);
    Object.assign(pen, { fillStyle: "#fff", strokeStyle: "#000" });
    for (const [x, y] of sensors) pen.beginPath(), pen.arc(X(x), Y(y), 2.5, 0, 7), pen.fill(), pen.stroke();
    canvas.onpointermove = canvas.onpointerdown = (event) => {
      const [i, j] = [Math.floor(event.offsetX - LEFT), Math.floor(event.offsetY - TOP)];
      const value = i >= 0 && i < width ? found[j * width + i] : NaN;
      const digits = (x, k) => 3 + Math.ceil(Math.log10(Math.max(Math.abs(x) / (limits[k][1] - limits[k][0]), 1)));
      const where = at(i + 0.5, j + 0.5).map((x, k) => `${names[k]} = ${show(x, digits(x, k))}`).join(", ");
      output.value = Number.isFinite(value) ? `${name} = ${show(value)}${isSurface ? "" : ` at ${where}`}` : "";
    };
  }
  return draw;
}

JSON.parse(document.getElementById("figures").textContent, unpack).forEach((figure, index) => {
  const draw = (figure.curves ? chart : field)(document.getElementById(`figure${index}`), figure);
  draw();
  addEventListener("resize", draw);
});
