// The panels, one above the other on one time axis.

const chart = byId("chart");
const view = { from: 0, to: END, cell: plotted.chosen, drag: FIRST_DRAG_MODE };
const MARGIN = { l: 44, r: 10, t: 0, b: 0 };
const [LANE_PX, MOST_LANES, MAP_COLUMN_PX, TIME_LABELS_PX] = [30, 6, 3, 20];
const MARKS = { warning: ["orange", "circle"], derate: ["purple", "square"], fatal: ["red", "x"] };

const plotWidth = () => chart.clientWidth - MARGIN.l - MARGIN.r;
const isKnown = (series) => series.low.some(Number.isFinite);
const signed = (text) => text.replace("-", "−");

function element(tag, children = [], properties = {}) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...[children].flat());
  return node;
}

function swatch({ tone, dash = "" }) {
  const node = element("i", [], { className: dash });
  node.style.color = `var(--${tone})`;
  return node;
}

// `lines` are {label, series, tone}, and perhaps `dash` or `pale`. Those with `aside` do not stretch the axis.
function linePanel(title, unit, decimals, height, lines, { leastSpan, ratings = [], ...rest }) {
  const known = lines.filter(({ series }) => isKnown(series));
  const draw = () => {
    const [span, scaled] = [view.to - view.from, known.filter(({ aside }) => !aside)];
    const ends = scaled.flatMap(({ series }) => extremesIn(series, view.from, view.to)).filter(Number.isFinite);
    const [least, most] = ends.length ? [Math.min(...ends), Math.max(...ends)] : [0, 0];
    const pad = Math.max(0.08 * (most - least), (leastSpan - most + least) / 2);
    // A pan shows what lies to either side before the next drawing.
    const beyond = view.drag === "pan" ? span / 2 : 2 * STEP;
    const traces = known.map(({ label, series, tone, dash, pale }) => ({
      ...outline(series, view.from - beyond, view.to + beyond, span / plotWidth()),
      name: label, mode: "lines", fill: "toself", fillcolor: faded(tone, pale || dash ? 0.14 : 0.45),
      line: { color: dash ? faded(tone, 0.55) : colour(tone), width: pale ? 0 : dash ? 0.8 : 1.2, simplify: false },
    }));
    const rated = ratings.map((value) => ({ x: [0, END], y: [value, value], mode: "lines", line: { color: colour("red"), width: 1, dash: "dash" } }));
    const range = [least - pad, most + pad];
    return { traces: [...rated, ...traces], yaxis: { range, nticks: Math.round(height / 28) + 1 } };
  };
  const legend = known.map((line) => element("span", [swatch({ tone: line.tone }), line.label]));
  if (ratings.length) legend.push(element("span", [swatch({ tone: "red", dash: "dash" }), "rating"]));
  return known.some(({ aside }) => !aside) && { title: `${title}, ${unit}`, unit, decimals, height, lines: known, legend, draw, ...rest };
}

const incidents = plotted.incidents.map((incident) => ({
  ...incident,
  x: runningAt(incident.time_s),
  spans: incident.spans.map(([from, to, severity]) => ({ from: runningAt(from), to: runningAt(to), severity })),
}));
const lanes = incidents.map((incident) => ({ words: incident.words, incidents: [incident] }));
if (lanes.length > MOST_LANES) {
  const rest = incidents.slice(MOST_LANES - 1);
  lanes.splice(MOST_LANES - 1, Infinity, { words: `${rest.length} more`, incidents: rest });
}

function faultPanel() {
  const draw = () => {
    const grain = 3 * (view.to - view.from) / plotWidth();
    const traces = Object.entries(MARKS).flatMap(([severity, [tone, symbol]]) => {
      const [bars, marks] = [{ x: [], y: [] }, { x: [], y: [] }];
      lanes.forEach((lane, row) => {
        const drawn = new Set();
        for (const span of lane.incidents.flatMap(({ spans }) => spans)) {
          const pixels = `${Math.round(span.from / grain)} ${Math.round(span.to / grain)}`;
          if (span.severity !== severity || span.to < view.from || span.from > view.to || drawn.has(pixels)) continue;
          drawn.add(pixels);
          bars.x.push(span.from, span.to, null);
          bars.y.push(row + 0.74, row + 0.74, null);
          marks.x.push(span.from);
          marks.y.push(row + 0.74);
        }
      });
      const size = marks.x.length > plotWidth() / 12 ? 5 : 9;
      return [{ ...bars, mode: "lines", line: { color: colour(tone), width: 3 } },
        { ...marks, name: severity, mode: "markers", cliponaxis: false, marker: { color: colour(tone), symbol, size } }];
    });
    const letters = Math.floor(plotWidth() / 6);
    const annotations = lanes.map(({ words }, row) => ({
      text: asText(words.length > letters ? `${words.slice(0, letters - 1)}…` : words),
      x: 0, xref: "paper", xanchor: "left", y: row + 0.27, showarrow: false, font: { color: colour("ink") },
    }));
    return { traces, annotations, yaxis: { range: [lanes.length, 0], visible: false } };
  };
  const used = new Set(incidents.flatMap(({ spans }) => spans.map(({ severity }) => severity)));
  const legend = Object.keys(MARKS).filter((name) => used.has(name)).map((name) => element("span", name, { className: `severity ${name}` }));
  return lanes.length && { kind: "faults", title: "Faults", height: LANE_PX * lanes.length, legend, draw };
}

// The colours reach as far as nearly all of what is in view, so that one wild reading does not bleach the rest.
function mapReach(rows) {
  const sizes = Float32Array.from(rows.flat().filter((value) => value !== null), Math.abs).sort();
  const usual = sizes[Math.floor(0.97 * sizes.length)] ?? 0;
  return [20, 30, 50, 100, 200, 300, 500].find((reach) => reach >= 2.5 * usual) ?? 1000;
}

function mapPanel() {
  const [below, bar, above] = [element("span"), element("i", [], { className: "scale" }), element("span")];
  bar.style.background = "linear-gradient(to right, var(--blue), var(--page), var(--orange))";
  [below.textContent, above.textContent] = ["−100", "+100"];
  const panel = {
    kind: "map", title: "Each cell against the median, mV", legend: [element("span", [below, bar, above])],
    height: Math.max(Math.min(18 * plotted.cells, 200), plotted.cells * (plotted.cells > 256 ? 1 : 2), 54),
  };
  panel.draw = () => {
    const count = Math.max(Math.floor(plotWidth() / MAP_COLUMN_PX), 2);
    const [z, dx] = [deviationMap(view.from, view.to, count), (view.to - view.from) / count];
    const reach = mapReach(z);
    panel.z = z;
    [below.textContent, above.textContent] = [`−${reach}`, `+${reach}`];
    const named = incidents.filter(({ cell }) => cell);
    const traces = [{
      type: "heatmap", z, x0: view.from + dx / 2, dx, y0: 1, dy: 1, zmin: -reach, zmax: reach, showscale: false,
      colorscale: [[0, colour("blue")], [0.5, colour("page")], [1, colour("orange")]],
    }, {
      x: named.map(({ x }) => x), y: named.map(({ cell }) => cell), mode: "markers",
      marker: { symbol: "circle-open", size: 11, color: colour("ink"), line: { width: 1.5 } },
    }];
    const every = [1, 2, 5, 10, 20, 50, 100].find((each) => each * panel.height / plotted.cells >= 17);
    const clear = (cell) => !view.cell || Math.abs(cell - view.cell) * panel.height / plotted.cells >= 12;
    const tickvals = z.map((_, index) => index + 1).filter((cell) => cell === view.cell || ((cell === 1 || cell % every === 0) && clear(cell)));
    const ticktext = tickvals.map((cell) => (cell === view.cell ? `<span style="color:${colour("ink")}"><b>${cell} ▸</b></span>` : `${cell}`));
    return { traces, yaxis: { range: [plotted.cells + 0.5, 0.5], tickvals, ticktext, showgrid: false, zeroline: false } };
  };
  return plotted.cells && cells.low.deviation_v.some(Number.isFinite) && panel;
}

const [lowestCell, highestCell, soc] = [packSeries("cell_min_v"), packSeries("cell_max_v"), packSeries("soc", 100)];
const socBound = (end, sign) => soc[end].map((value, at) => Math.min(Math.max(value + sign * 300 * pack.high.soc_sigma[at], 0), 100));
const PACK_PANELS = [
  linePanel("Current", "A", 1, 120, [
    { label: "10 s limits", series: packSeries("discharge_limit_a"), tone: "green", dash: true, aside: true, told: "Discharge limit" },
    { label: "", series: packSeries("charge_limit_a", -1), tone: "green", dash: true, aside: true, told: "Charge limit" },
    { label: "+ is discharge", series: packSeries("current_a"), tone: "blue", told: "Current" },
  ], { leastSpan: 2 }),
  linePanel("State of charge", "%", 1, 90, [
    { label: "3σ bound", series: { envelope: pack, low: socBound("low", -1), high: socBound("high", 1) }, tone: "muted", pale: true, told: "Its bound" },
    { label: "usable", series: soc, tone: "blue", told: "State of charge" },
  ], { leastSpan: 2 }),
  linePanel("Temperature", "°C", 1, 90, [
    { label: "hottest", series: packSeries("temperature_max_c"), tone: "orange", told: "Hottest" },
    { label: "coldest", series: packSeries("temperature_min_c"), tone: "blue", told: "Coldest" },
  ], { leastSpan: 4 }),
];
const [FAULT_PANEL, MAP_PANEL] = [faultPanel(), mapPanel()];
let panels = [];

// Which panels there are, and where. Each heading is measured, since it may wrap.
function arrange() {
  const own = (series, told) => (view.cell ? [{ label: `cell ${view.cell}`, series: series(view.cell), tone: "ink", told }] : []);
  panels = [
    FAULT_PANEL,
    linePanel("Cell voltage", "V", 3, 170, [
      { label: "highest", series: highestCell, tone: "orange", told: "Highest cell" },
      { label: "lowest", series: lowestCell, tone: "blue", told: "Lowest cell" },
      ...own(cellVoltage, `Cell ${view.cell}`),
    ], { kind: "voltage", leastSpan: 0.02, ratings: plotted.rated_v }),
    MAP_PANEL,
    linePanel(`Cell ${view.cell} against the median`, "mV", 0, 80, own(cellDeviation, `Cell ${view.cell} − median`), { leastSpan: 10, legend: [] }),
    ...PACK_PANELS,
  ].filter(Boolean);
  const headings = panels.map(({ title, legend }) => element("div", [element("strong", title), ...legend.filter((entry) => entry.textContent)]));
  byId("headings").replaceChildren(...headings);
  let top = 0;
  panels.forEach((panel, at) => {
    headings[at].style.top = `${top}px`;
    panel.top = top + headings[at].offsetHeight + 6;
    panel.showsTime = panel.kind === "voltage" || panel.kind === "map" || at === panels.length - 1;
    top = panel.top + panel.height + (panel.showsTime ? TIME_LABELS_PX : 6);
  });
  chart.style.height = `${top}px`;
}

// Power-offs, while they are few enough to tell apart, and the faults.
function uprights(yref) {
  const upright = (xs, color, dash) => xs.length && {
    type: "path", xref: "x", yref, path: xs.map((x) => `M${x},0L${x},1`).join(""), layer: "below", line: { color, width: 1, dash },
  };
  const inView = (x) => view.from < x && x < view.to;
  const seams = SEAMS.filter(inView);
  return [
    upright(seams.length < plotWidth() / 25 ? seams : [], faded("muted", 0.6), "solid"),
    upright(incidents.slice(0, MOST_LANES).map(({ x }) => x).filter(inView), faded("red", 0.7), "dot"),
  ].filter(Boolean);
}

function draw() {
  const [height, data, ticks] = [chart.clientHeight, [], timeTicks(view.from, view.to, plotWidth())];
  const layout = {
    ...themedLayout(), width: chart.clientWidth, height, margin: MARGIN, showlegend: false, hovermode: false,
    dragmode: view.drag, shapes: [], annotations: [],
  };
  panels.forEach((panel, at) => {
    const [{ traces, yaxis, annotations = [] }, id] = [panel.draw(), at ? at + 1 : ""];
    data.push(...traces.map((trace) => ({ ...trace, xaxis: `x${id}`, yaxis: `y${id}` })));
    layout.annotations.push(...annotations.map((annotation) => ({ ...annotation, yref: `y${id}` })));
    if (panel.kind !== "faults") layout.shapes.push(...uprights(`y${id} domain`));
    const domain = [1 - (panel.top + panel.height) / height, 1 - panel.top / height];
    layout[`yaxis${id}`] = { ...themedAxis(), domain, anchor: `x${id}`, fixedrange: true, exponentformat: "none", ...yaxis };
    layout[`xaxis${id}`] = {
      ...themedAxis(), ...ticks, type: "linear", range: [view.from, view.to], anchor: `y${id}`, matches: at ? "x" : undefined,
      zeroline: false, tickangle: 0, showticklabels: panel.showsTime, showgrid: !["map", "faults"].includes(panel.kind),
    };
  });
  return Plotly.react(chart, data, layout, { displayModeBar: false, doubleClick: false, showTips: false, showAxisDragHandles: false });
}
