import { draw } from "./charts.js";
import { byId, element, fetchJson, figure } from "./dom.js";

// `least` is the smallest difference from the median that is worth a mark.
const VIEWS = {
  voltage: { label: "Voltage", unit: "V", decimals: 3, least: 0.015 },
  soc: { label: "SOC", unit: "%", decimals: 1, least: 1.5 },
  capacity: { label: "Capacity", unit: "%", decimals: 1, least: 3 },
  resistance: { label: "Resistance", unit: "%", decimals: 0, least: 15 },
  temperature: { label: "Temperature", unit: "°C", decimals: 1, least: 4 },
};
const buttons = [];
let view = "voltage";
let chosen = null;
let latest = null;

const median = (values) => [...values].sort((a, b) => a - b)[values.length >> 1];

function choose(change) {
  change();
  showCells(latest);
  showCellHistory().catch(() => {});
}

function build(count, perModule) {
  buttons.length = 0;
  const modules = [];
  for (let cell = 0; cell < count; cell++) {
    if (cell % perModule === 0) modules.push(element("div"));
    const button = element("button", [element("small", [String(cell + 1), element("b")]), element("span")]);
    button.onclick = () => choose(() => { chosen = chosen === cell ? null : cell; });
    buttons.push(button);
    modules.at(-1).append(button);
  }
  byId("modules").replaceChildren(
    ...modules.map((cells, at) => element("div", [element("h2", `Module ${at + 1}`), cells], "module")));
  byId("views").replaceChildren(...Object.entries(VIEWS).map(([name, { label, unit }]) => {
    const button = element("button", `${label}, ${unit}`);
    button.dataset.view = name;
    button.onclick = () => choose(() => { view = name; });
    return button;
  }));
}

export function showCells(state) {
  latest = state;
  byId("no-cells").hidden = !state.extremes_only;
  byId("cell-key").hidden = state.extremes_only;
  const values = state.cells[view];
  if (buttons.length !== values.length) build(values.length, state.cells_per_module);
  const known = values.filter((value) => value !== null);
  const middle = median(known);
  const reach = Math.max(5 * median(known.map((value) => Math.abs(value - middle))), VIEWS[view].least);
  const named = new Set(state.faults.map((fault) => fault.cell));
  values.forEach((value, cell) => {
    const button = buttons[cell];
    const away = value === null ? 0 : (value - middle) / reach;
    const marks = (away > 1 ? "▲" : away < -1 ? "▼" : "") + (named.has(cell + 1) ? "!" : "");
    button.className = `cell ${value === null ? "unknown" : marks ? "outlier" : ""}`;
    button.style.setProperty("--level", Math.min(Math.max(0.5 + away / 2, 0), 1));
    button.setAttribute("aria-pressed", cell === chosen);
    button.querySelector("b").textContent = (state.bleeding[cell] ? "⇣" : "") + marks;
    button.lastChild.textContent = figure(value, VIEWS[view].decimals);
  });
  for (const button of byId("views").children) button.setAttribute("aria-pressed", button.dataset.view === view);
}

export async function showCellHistory() {
  byId("cell-history").hidden = chosen === null;
  if (chosen === null) return;
  const { label, unit } = VIEWS[view];
  byId("cell-title").textContent = `Cell ${chosen + 1}: ${label}, ${unit}`;
  const history = await fetchJson(`ui/history/${chosen + 1}`);
  draw("cell-chart", history.time_s, latest.time_s, [[label, history[view], "blue"]]);
}
