// What lies under the pointer, in every panel at once.

const REACH_PX = 8;

// The place of a pointer event: its time, its panel, how far down that it is from 0 to 1, and the time of one pixel.
function placeOf(event) {
  const box = chart.getBoundingClientRect();
  const [left, top] = [event.clientX - box.left, event.clientY - box.top];
  const across = (left - MARGIN.l) / plotWidth();
  const panel = panels.find((each) => each.top <= top && top < each.top + each.height);
  if (!panel || across < 0 || across >= 1) return null;
  const span = view.to - view.from;
  return { left, top, across, panel, x: view.from + across * span, down: (top - panel.top) / panel.height, pixel: span / plotWidth() };
}

const touches = (span, { x, pixel }) => span.from - REACH_PX * pixel <= x && x <= span.to + REACH_PX * pixel;

// The fault whose bar is there, or whose ring on the map. Elsewhere in a lane, that lane's.
function faultAt(place) {
  const { panel, down, x, pixel } = place;
  if (panel.kind === "map") {
    const isNear = (each) => Math.hypot((each.x - x) / pixel, ((each.cell - 0.5) / plotted.cells - down) * panel.height) < REACH_PX;
    return { incident: incidents.find((each) => each.cell && isNear(each)) };
  }
  if (panel.kind !== "faults") return {};
  const lane = lanes[Math.floor(down * lanes.length)];
  const hits = lane.incidents.flatMap((incident) => incident.spans.filter((span) => touches(span, place)).map((span) => ({ incident, x: span.from })));
  return hits.sort((a, b) => Math.abs(a.x - x) - Math.abs(b.x - x))[0] ?? { incident: lane.incidents[0] };
}

// On the map, the row. Among the voltages, the highest or the lowest cell, whichever line is nearer. Else 0.
function cellAt({ panel, down, x, pixel }) {
  if (panel.kind === "map") return 1 + Math.floor(down * plotted.cells);
  if (panel.kind !== "voltage" || !MAP_PANEL) return 0;
  const [bottom, top] = chart.layout[`yaxis${panels.indexOf(panel) ? panels.indexOf(panel) + 1 : ""}`].range;
  const window = [x - 2 * pixel, x + 2 * pixel];
  const [least, most] = extremesIn({ envelope: pack, low: pack.low.cell_median_v, high: pack.high.cell_median_v }, ...window);
  const isBelow = top + down * (bottom - top) < (least + most) / 2;
  let [found, furthest] = [0, -Infinity];
  for (let cell = 1; cell <= plotted.cells; cell++) {
    const [low, high] = extremesIn(cellSeries((end) => ofCell(end.deviation_v, cell)), ...window);
    if ((isBelow ? -low : high) > furthest) [found, furthest] = [cell, isBelow ? -low : high];
  }
  return found;
}

function valueInWords([least, most], decimals, unit) {
  if (least > most) return "–";
  const [low, high] = [least, most].map((value) => signed((Number(value.toFixed(decimals)) + 0).toFixed(decimals)));
  return `${low === high ? low : `${low} to ${high}`} ${unit}`;
}

function showReadout(event) {
  const [place, readout, cursor] = [event.buttons && event.pointerType !== "touch" ? null : placeOf(event), byId("readout"), byId("cursor")];
  readout.hidden = cursor.hidden = !place;
  if (!place) return;
  const { x, pixel, panel, across, left, top } = place;
  const logged = Math.round(loggedAt(x) / STEP) * STEP;
  const rows = [element("strong", timeInWords(pixel > 1 ? Math.round(logged) : logged))];
  const cell = cellAt(place);
  if (panel.kind === "map") {
    const value = panel.z[cell - 1][Math.floor(across * panel.z[0].length)];
    rows.push(element("span", `Cell ${cell} − median`), element("b", value === null ? "–" : signed(`${value} mV`)));
  }
  for (const { lines = [], decimals, unit } of panels) {
    for (const line of lines.toReversed().filter(({ told }) => panel.kind !== "map" || told !== `Cell ${cell} − median`)) {
      const value = valueInWords(extremesIn(line.series, x - 0.6 * pixel, x + 0.6 * pixel), decimals, unit);
      rows.push(element("span", [swatch({ tone: line.tone }), line.told]), element("b", value));
    }
  }
  for (const { words, spans } of incidents.filter((each) => each.spans.some((span) => touches(span, place))).slice(0, MOST_LANES)) {
    rows.push(element("strong", words, { className: `severity ${spans.findLast((span) => touches(span, place)).severity}` }));
  }
  readout.replaceChildren(...rows);
  cursor.style.left = `${left}px`;
  const within = (value, most) => `${Math.max(Math.min(value, most), 0)}px`;
  const toTheLeft = left + 16 + readout.offsetWidth > chart.clientWidth;
  const above = event.clientY + 16 + readout.offsetHeight > innerHeight || top + 16 + readout.offsetHeight > chart.clientHeight;
  readout.style.left = within(toTheLeft ? left - 16 - readout.offsetWidth : left + 16, chart.clientWidth - readout.offsetWidth);
  readout.style.top = within(above ? top - 16 - readout.offsetHeight : top + 16, chart.clientHeight - readout.offsetHeight);
}

function hideReadout() {
  byId("readout").hidden = byId("cursor").hidden = true;
}
