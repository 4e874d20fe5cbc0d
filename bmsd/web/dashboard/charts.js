import { byId } from "./dom.js";

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();

// Each line is [label, values, colour, dash].
export function draw(id, times, now, lines) {
  if (!window.Plotly) return;
  const x = times.map((time) => (time - now) / 60);
  const traces = lines.map(([name, y, tone, dash]) => ({
    name, x, y, mode: "lines", line: { color: colour(tone), width: dash ? 1.2 : 1.8, dash },
  }));
  const axis = { gridcolor: colour("rule"), zerolinecolor: colour("rule"), fixedrange: true, automargin: true };
  const layout = {
    margin: { l: 40, r: 8, t: 4, b: 24 },
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    font: { color: colour("muted"), size: 11, family: "system-ui, sans-serif" },
    legend: { orientation: "h", y: 1, yanchor: "bottom" },
    hovermode: "x",
    xaxis: { ...axis, ticksuffix: " min", range: [Math.min(x[0] ?? 0, -1), 0] },
    yaxis: axis,
  };
  window.Plotly.react(byId(id), traces, layout, { displayModeBar: false, responsive: true });
}

export function drawTrends(history, now) {
  const chart = (id, ...lines) => draw(id, history.time_s, now, lines);
  const bound = (sign) => history.soc.map((soc, at) => (soc === null ? null : soc + sign * history.bound[at]));
  chart("power-chart", ["power", history.power_kw, "blue"], ["discharge limit", history.discharge_kw, "orange", "dash"],
    ["charge limit", history.charge_kw.map((kw) => -kw), "green", "dot"]);
  chart("soc-chart", ["SOC", history.soc, "blue"], ["upper", bound(1), "muted", "dot"], ["lower", bound(-1), "muted", "dot"]);
  chart("voltage-chart", ["highest", history.max_v, "orange", "dash"], ["lowest", history.min_v, "blue"]);
  chart("temperature-chart", ["hottest", history.max_c, "orange", "dash"], ["coldest", history.min_c, "blue"]);
}
