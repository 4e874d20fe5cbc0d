// Draws what plots.py describes. Plots with the same `link` zoom together.

const plots = [...document.querySelectorAll(".plot")].map((node) => ({ node, ...JSON.parse(node.dataset.plot) }));

function traceOf({ kind, x, y, tone, name, size, dash }) {
  const common = { x, y, name: asText(name), showlegend: Boolean(name), hovertemplate: "%{x:.4~g}, %{y:.4~g}" + (name ? "" : "<extra></extra>") };
  if (kind === "dots") return { ...common, mode: "markers", marker: { color: colour(tone), size } };
  if (kind === "line") return { ...common, mode: "lines", line: { color: colour(tone), width: 1.6, dash } };
  return { ...common, mode: "none", fill: "toself", fillcolor: faded(tone, 0.22), hoverinfo: "skip", hovertemplate: null };
}

function drawPlot({ node, traces, xaxis, yaxis, x_title: xTitle }) {
  const axis = { ...themedAxis(), automargin: true, exponentformat: "none" };
  return Plotly.react(node, traces.map(traceOf), {
    ...themedLayout(),
    margin: { l: 48, r: 10, t: 26, b: 40 },
    dragmode: FIRST_DRAG_MODE,
    legend: { orientation: "h", y: 1, yanchor: "bottom", itemsizing: "constant", traceorder: "normal" },
    xaxis: { ...axis, title: { text: asText(xTitle), font: { size: 11 } }, ...structuredClone(xaxis) },
    yaxis: { ...axis, ...structuredClone(yaxis) },
  }, { displayModeBar: false, responsive: true, showTips: false });
}

function follow(leader) {
  const { range, autorange } = leader.node.layout.xaxis;
  for (const { node, link } of plots) {
    if (link === leader.link && node !== leader.node) Plotly.update(node, {}, { "xaxis.range": [...range], "xaxis.autorange": autorange });
  }
}

await loadPlotly();
await Promise.all(plots.map(drawPlot));
for (const plot of plots.filter(({ link }) => link)) plot.node.on("plotly_relayout", () => follow(plot));
onThemeChange(() => plots.forEach(drawPlot));
performance.mark("drawn");
