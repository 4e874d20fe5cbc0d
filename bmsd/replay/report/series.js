// The recorded trends, and their thinning to what the screen can show. See plot_data.py and results/envelope.py.
// The report's scripts are joined into one module, in the order that report_page.py gives.

const plotted = JSON.parse(byId("plotted").textContent);
const STEP = plotted.step_s;

async function loadTrends() {
  const bytes = new Uint8Array(await unpacked("trends").arrayBuffer());
  const envelopes = {};
  let from = 0;
  for (const { name, length, width, resolution } of plotted.arrays) {
    const joined = new Uint8Array(length * width);
    for (let plane = 0; plane < width; plane++) {
      for (let at = plane; at < joined.length; at += width) joined[at] = bytes[from++];
    }
    const values = new (width === 8 ? Float64Array : Float32Array)(joined.buffer);
    for (let at = 0; at < length; at++) values[at] *= resolution;
    const [envelope, part, key] = name.split(".");
    ((envelopes[envelope] ??= {})[part] ??= {})[key] = values;
  }
  return envelopes;
}

byId("waiting").textContent = "Drawing…";
const [{ pack, cells }] = await Promise.all([loadTrends(), loadPlotly()]);
const END = pack.last.running_s.at(-1) + STEP;

// The last index whose value is at most `value`, or else 0.
function indexAt(sorted, value) {
  let [low, high] = [0, sorted.length - 1];
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if (sorted[middle] <= value + 1e-6) low = middle;
    else high = middle - 1;
  }
  return low;
}

// A series is the least and the greatest value of each stretch of an envelope.
function packSeries(name, scale = 1) {
  const [low, high] = [pack.low[name], pack.high[name]].map((values) => values.map((value) => scale * value));
  return scale < 0 ? { envelope: pack, low: high, high: low } : { envelope: pack, low, high };
}

function ofCell(values, cell) {
  const length = cells.first.run.length;
  return values.subarray((cell - 1) * length, cell * length);
}

const cellSeries = (valuesOf) => ({ envelope: cells, low: valuesOf(cells.low), high: valuesOf(cells.high) });
const cellVoltage = (cell) => cellSeries((end) => ofCell(end.own_v, cell).map((own, at) => own + end.common_v[at]));
const cellDeviation = (cell) => cellSeries((end) => ofCell(end.deviation_v, cell).map((volts) => 1000 * volts));

// The first and the last stretch that touch the running time from `from` to `to`.
const stretchesIn = (envelope, from, to) => [from, to - 2e-6].map((x) => indexAt(envelope.first.running_s, x));

// With nothing known, low is above high.
function extremes({ low, high }, first, last) {
  let [least, most] = [Infinity, -Infinity];
  for (let at = first; at <= last; at++) {
    if (low[at] < least) least = low[at];
    if (high[at] > most) most = high[at];
  }
  return [least, most];
}

const extremesIn = (series, from, to) => extremes(series, ...stretchesIn(series.envelope, from, to));

// Shapes that span the extremes within each `grain` of time. Each ends at a power-off, or where nothing is known.
function outline(series, from, to, grain) {
  const { first, last } = series.envelope;
  const [begin, end] = stretchesIn(series.envelope, from, to);
  const joins = (at) => first.run[at] === last.run[at + 1];
  const shape = { x: [], y: [] };
  let corners = [];
  const close = (untilX) => {
    if (!corners.length) return;
    corners.push([untilX, ...corners.at(-1).slice(1)]);
    for (const [x, , most] of corners) { shape.x.push(x); shape.y.push(most); }
    for (const [x, least] of corners.reverse()) { shape.x.push(x); shape.y.push(least); }
    shape.x.push(null);
    shape.y.push(null);
    corners = [];
  };
  for (let at = begin, until = begin; at <= end; at = ++until) {
    while (until < end && joins(until) && last.running_s[until + 1] - first.running_s[at] < grain) until++;
    const [least, most] = extremes(series, at, until);
    if (least <= most) {
      corners.push([first.running_s[at], least, most]);
      if (last.running_s[until] - first.running_s[at] > grain) corners.push([last.running_s[until], least, most]);
    } else close(first.running_s[at]);
    if (until === end || !joins(until)) close(last.running_s[until] + STEP / 2);
  }
  return shape;
}

// One cell's mean deviation from the median over some stretches, and the furthest that it got from that mean.
function deviationOver(cell, first, last) {
  const offset = (cell - 1) * cells.first.run.length;
  const [least, most] = extremes({ low: cells.low.deviation_v, high: cells.high.deviation_v }, offset + first, offset + last);
  let [sum, count] = [0, 0];
  for (const value of cells.mean.deviation_v.subarray(offset + first, offset + last + 1)) {
    if (!Number.isNaN(value)) { sum += value; count++; }
  }
  const mean = sum / count;
  return { mean, excursion: most - mean > mean - least ? most - mean : least - mean };
}

// For each cell and each of `count` equal columns of time, its deviation from the median in mV: the mean, or the
// extreme if that is the cell's own. Boards that are read at different moments all stray at a load step, and their
// extremes would cover the map.
function deviationMap(from, to, count) {
  const width = (to - from) / count;
  const rows = Array.from({ length: plotted.cells }, () => []);
  for (let column = 0; column < count; column++) {
    const stretches = stretchesIn(cells, from + column * width, from + (column + 1) * width);
    const each = rows.map((_, index) => deviationOver(index + 1, ...stretches));
    const sizes = Float32Array.from(each.map(({ excursion }) => Math.abs(excursion)).filter(Number.isFinite)).sort();
    const common = sizes.length > 2 ? 2 * sizes[Math.floor(0.75 * (sizes.length - 1))] : 0;
    each.forEach(({ mean, excursion }, index) => {
      const isOwn = Math.abs(excursion) > common && Math.abs(mean + excursion) > Math.abs(mean);
      rows[index].push(Number.isNaN(mean) ? null : Math.round(1000 * (isOwn ? mean + excursion : mean)));
    });
  }
  return rows;
}
