// Maps and heat maps. A cell is drawn at its position, and the axes show its labels.
"use strict";

function ramp(stops) {
  const rgb = stops.map((hex) => [1, 3, 5].map((k) => parseInt(hex.slice(k, k + 2), 16)));
  return Array.from({ length: 255 }, (_, n) => {
    const place = (n / 254) * (stops.length - 1);
    const k = Math.min(Math.floor(place), stops.length - 2);
    return `rgb(${rgb[k].map((low, c) => Math.round(low + (rgb[k + 1][c] - low) * (place - k))).join(",")})`;
  });
}

function scaleOf(low, high, signed) {
  const palette = signed
    ? ramp(DARK.matches ? ["#8ec5ff", "#2f6fc0", "#1e2128", "#c4502a", "#ffb08f"] : ["#12408f", "#7db0e0", "#ffffff", "#f0956b", "#a31515"])
    : ramp(["#440154", "#3b528b", "#21918c", "#5ec962", "#fde725"]);
  return new Bokeh.LinearColorMapper({ palette, low, high: high > low ? high : low + 1, nan_color: colours().gap });
}

function signedScale(values, least = 0) {
  const reach = quantiles(values.filter((value) => value).map(Math.abs), 0.98)[0] || least || 1;
  return scaleOf(-reach, reach, true);
}

// The size of a cell, where the coordinates are evenly spaced.
function spacing({ numbers }) {
  const step = numbers && (numbers.at(-1) - numbers[0]) / (numbers.length - 1);
  return step && numbers.every((value, n) => Math.abs(value - numbers[0] - n * step) < Math.abs(step) / 4) ? step : null;
}

// Round coordinates make better ticks than round positions.
function mapTicks(axis, side, count) {
  const step = spacing(side);
  labelTicks(axis, (position) => side.labels[Math.round(position)], count, 18);
  if (!step) return;
  const [round, first] = [new Bokeh.BasicTicker({ desired_num_ticks: count }), side.numbers[0]];
  axis.ticker.get_ticks_no_defaults = (low, high, across) => {
    const ends = [first + low * step, first + high * step].sort((a, b) => a - b);
    const { major } = round.get_ticks_no_defaults(...ends, across, count);
    return { major: major.map((value) => (value - first) / step), minor: [] };
  };
  axis.formatter.doFormat = (ticks) => ticks.map((tick) => String(+(first + tick * step).toFixed(9)));
}

function imagePlot({ x, y, values, scale, size, span, bar, describe, tap, mark, options }) {
  const [width, height] = [x.labels.length, y.labels.length];
  const [from, to] = span ?? [0, width];
  const plot = newPlot({
    ...size,
    x_range: new Bokeh.Range1d({ start: from - 0.5, end: to - 0.5 }),
    y_range: new Bokeh.Range1d({ start: -0.5, end: height - 0.5 }),
    ...options,
  });
  const image = Bokeh.require("core/util/ndarray").ndarray(values, { dtype: "float32", shape: [height, width] });
  plot.image({ image: [image], x: -0.5, y: -0.5, dw: width, dh: height, color_mapper: scale });
  for (const grid of [...plot.xgrids, ...plot.ygrids]) grid.visible = false;
  mapTicks(plot.xaxes[0], x, Math.max(Math.floor((size.frame_width ?? size.width) / (spacing(x) ? 80 : 190)), 2));
  mapTicks(plot.yaxes[0], y, Math.max(Math.floor(size.frame_height / 45), 2));
  if (mark?.box) {
    const [[left, right], [bottom, top]] = mark.box;
    const room = Math.max(1, (4 * height) / size.frame_height);
    plot.quad({ left: [left - room], right: [right + room], bottom: [bottom - room], top: [top + room], fill_color: null, line_color: "#ff3d71", line_width: 2 }).name = "box";
  } else if (mark) plot.scatter({ x: [mark.x], y: [mark.y], size: 16, fill_color: null, line_color: "#ff3d71", line_width: 2 });
  if (bar !== undefined) {
    plot.add_layout(styled(new Bokeh.ColorBar({ color_mapper: scale, title: literal(bar), height: 9, padding: 4 })), "below");
  }
  const cell = (action) => (left, up) => {
    const [i, j] = [Math.round(left), Math.round(up)];
    return i >= 0 && i < width && j >= 0 && j < height ? action(i, j, j * width + i) : null;
  };
  onPointer(plot, cell(describe), tap && cell(tap));
  return plot;
}

// Width over height. Coordinates in the same units give it; otherwise cells are square.
function proportionOf({ x, y }) {
  const [across, up] = [spacing(x), spacing(y)];
  const cell = across && up && x.units === y.units ? Math.abs(across / up) : 1;
  return (cell * x.labels.length) / y.labels.length;
}

const isStrip = (plane) => proportionOf(plane) > 4;

// A long strip is cut into lengths that stand one below the other, so as to keep its proportions.
function drawMap(stage, plane, { values, scale, units, name, tap, mark, bar = units, tallest = 340 }) {
  const [room, proportion, count] = [stage.width - 100, proportionOf(plane), plane.x.labels.length];
  const lengths = Math.min(Math.max(Math.round((proportion * 110) / room), 1), 6);
  const each = Math.ceil(count / lengths);
  const frame_height = Math.round(Math.min(room / (proportion * each / count), tallest));
  const size = { frame_height, frame_width: Math.max(Math.round(frame_height * proportion * each / count), 30) };
  const describe = (i, j, n) => [
    `${plane.y.title}: ${plane.y.labels[j]}`, `${plane.x.title}: ${plane.x.labels[i]}`, `${name}: ${short(values[n])} ${units}`];
  return stage.show(...Array.from({ length: lengths }, (_, k) => imagePlot({
    ...plane, values, scale: scale.clone(), size, describe, tap, mark, span: [k * each, (k + 1) * each],
    bar: k === lengths - 1 ? bar : undefined,
    options: {
      x_axis_label: k === lengths - 1 ? literal(plane.x.title) : null, min_border_left: 58,
      y_axis_label: literal(frame_height < 170 ? plane.y.title.split(" (")[0] : plane.y.title),
      toolbar_location: frame_height < 60 ? null : "right",
    },
  })));
}

// The whole table. Cells are joined until each is a few pixels wide, or drawing would drop some.
function drawHeat(stage, heat, part, title, tap) {
  const [scaled, raw, places] = ["scaled", "values", "places"].map((name) => unpack(heat[part][name]));
  const [given, count, narrow] = [heat.x.labels.length, heat.y.labels.length, stage.width < 500];
  const step = Math.ceil((2 * given) / (stage.width - (narrow ? 130 : 230)));
  const labels = heat.x.labels.filter((_, n) => n % step === 0);
  const picks = Array.from({ length: count * labels.length }, (_, n) => {
    const [line, left] = [Math.floor(n / labels.length) * given, (n % labels.length) * step];
    let best = line + left;
    for (let k = best; k < line + Math.min(left + step, given); k++) {
      if (Number.isNaN(scaled[best]) || Math.abs(scaled[k]) > Math.abs(scaled[best])) best = k;
    }
    return best;
  });
  // The extreme of many sound entries is large too, and must leave colours for the outliers.
  const reach = part === "sparse" ? 3 : Math.max(3, 2 * quantiles(picks.map((n) => Math.abs(scaled[n])), 0.5)[0]);
  const plot = imagePlot({
    x: { labels }, y: heat.y, values: Float32Array.from(picks, (n) => Math.min(Math.max(scaled[n], -reach), reach)),
    scale: scaleOf(-reach, reach, part === "sparse"), bar: "in each column's own deviations",
    size: { width: stage.width, frame_height: Math.min(Math.max(18 * count, 90), 460) },
    options: { x_axis_label: literal(title) },
    describe: (i, j, n) => [`from ${labels[i]}`, `${heat.y.labels[j]}: ${short(raw[picks[n]])}`],
    tap: (i, j, n) => Number.isFinite(places[picks[n]]) && tap(places[picks[n]]),
  });
  labelTicks(plot.yaxes[0], (position) => heat.y.labels[Math.round(position)], 16, narrow ? 11 : 26);
  if (count <= 30) plot.yaxes[0].ticker = new Bokeh.FixedTicker({ ticks: heat.y.labels.map((_, n) => n) });
  return stage.show(plot);
}
