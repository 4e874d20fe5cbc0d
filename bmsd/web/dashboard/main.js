import { showCellHistory, showCells } from "./cells.js";
import { drawTrends } from "./charts.js";
import { byId, element, facts, fetchJson, figure, span, withCode } from "./dom.js";

const HORIZONS = ["2 s", "10 s", "30 s", "Continuous"];
const SIGNS = { good: "✓", warning: "!", derate: "!", fatal: "✕" };
const words = (name) => name.replaceAll("_", " ");
const place = (item) => (item.cell ? `, cell ${item.cell}` : "");
let heardAt = null;
let now = 0;
let knowledgeShown = "";

function showVerdict(tone, headline, detail, stale = false) {
  const verdict = byId("verdict");
  verdict.className = `verdict ${tone}`;
  for (const [selector, text] of [[".sign", SIGNS[tone]], ["h1", headline], ["p", detail]]) {
    const node = verdict.querySelector(selector);
    if (node.textContent !== text) node.textContent = text;
  }
  document.body.classList.toggle("stale", stale);
  document.title = `${SIGNS[tone]} ${headline} · bmsd`;
}

function judge(state) {
  if (!state.fresh) {
    return ["fatal", "The control loop has stopped", `Everything below is ${figure(state.age_s)} s old.`, true];
  }
  const [worst] = state.faults;
  if (worst) {
    const fatal = ["Fatal fault", `${state.barred[0]} is barred`, "Driving and charging are barred"][state.barred.length];
    const headline = { fatal, derate: "Power is reduced" }[worst.severity] ?? "Needs attention";
    return [worst.severity in SIGNS ? worst.severity : "warning", `${headline}: ${words(worst.name)}${place(worst)}`, worst.advice];
  }
  const { subjects } = state.unmonitored;
  if (!subjects.includes("current") && (state.soc === null || state.current_a === null)) {
    return ["warning", "Waiting for measurements", "Some cell or the current has not reported."];
  }
  const open = Object.keys(state.not_assessable).length;
  const detail = [
    subjects.length && `Not monitored: ${subjects.join(", ")}.`,
    `${state.diagnoses - state.not_monitored} of ${state.diagnoses} diagnoses are monitored`
      + `${open ? `, and ${open} cannot be assessed yet` : ""}: see Health.`,
  ];
  return [state.lacks_essentials ? "warning" : "good", "No fault stands", detail.filter(Boolean).join(" ")];
}

function showCharge(state) {
  byId("soc").textContent = figure(state.soc, 1, "%");
  byId("soc-bound").textContent = `± ${figure(state.soc_bound, 1)}`;
  span("soc-fill", 0, state.soc / 100);
  span("soc-range", (state.soc - state.soc_bound) / 100, (state.soc + state.soc_bound) / 100);
  facts("soc-facts", [
    ["Driver's gauge", figure(state.soc_display, 0, "%")],
    ["Energy available", `${figure(state.energy_kwh, 1)} ± ${figure(state.energy_bound_kwh, 1, "kWh")}`],
    ["Charger", state.charging],
    ["Time to full", figure(state.time_to_full_min, 0, "min")],
  ]);
  byId("not-charging").textContent = state.charge_obstacle && `Not charging: ${words(state.charge_obstacle)}. ${state.charge_remedy}`;
}

function showKnowledge({ cell_knowledge: known }) {
  if (JSON.stringify(known) === knowledgeShown) return; // or a key could not be selected and copied
  knowledgeShown = JSON.stringify(known);
  byId("soc-doubt").textContent = known.level === "generic" ? "Not to be trusted: the cell's capacity is not given." : "";
  const box = byId("knowledge").querySelector("div");
  box.className = known.tone;
  box.replaceChildren(
    element("p", [element("strong", `${known.headline}.`), known.detail]),
    ...known.warnings.map((warning) => element("p", withCode(warning), "caution")),
    ...known.undetermined.map((item) => element("p", ["Not determined: ", ...withCode(item)])),
    element("p", known.advice && ["To improve it: ", ...withCode(known.advice)]));
}

function showPower(state) {
  const [out, back] = [state.limits.discharge[1].kw, state.limits.charge[1].kw];
  const [left, right] = [Math.max(back, -state.power_kw, 1) * 1.1, Math.max(out, state.power_kw, 1) * 1.1];
  const at = (kw) => (kw + left) / (left + right);
  byId("power").textContent = figure(state.power_kw, 1, "kW");
  byId("electrical").textContent = `${figure(state.current_a, 1, "A")} at ${figure(state.voltage_v, 1, "V")}`;
  span("power-allowed", at(-back), at(out));
  span("power-fill", at(0), at(state.power_kw ?? 0));
  byId("power-zero").style.left = `${100 * at(0)}%`;
  const entry = (limit) => element("td", [
    element("span", `${figure(limit.kw, 0, "kW")} · ${figure(limit.a, 0, "A")}`), element("small", limit.by + place(limit))]);
  const row = (name, at) => element("tr", [element("th", name), entry(state.limits.discharge[at]), entry(state.limits.charge[at])]);
  byId("limits").replaceChildren(
    element("tr", ["", "Discharge", "Charge"].map((name) => element("th", name))), ...HORIZONS.map(row));
}

function showContactors(state) {
  byId("contactors").textContent = state.contactors;
  byId("refusal").textContent = state.refusal && `Will not close: ${words(state.refusal)}. ${state.closing_remedy}`;
  const position = (closed) => (closed ? "● closed" : "○ open");
  const relay = ({ command, feedback }) => {
    if (feedback === null) return command === null ? "unknown" : `told ${position(command)}`;
    return position(feedback) + (command !== null && command !== Boolean(feedback) ? " ≠ command" : "");
  };
  facts("relays", [
    ...state.relays.map((each) => [each.name[0].toUpperCase() + each.name.slice(1), relay(each)]),
    ["Link", figure(state.link_v, 0, "V")],
    ["Isolation", figure(state.isolation_kohm, 0, "kΩ")],
  ]);
}

function showFaults(state) {
  byId("faults-card").hidden = !state.faults.length;
  byId("faults").replaceChildren(...state.faults.map((fault) => element("div", [
    element("p", [element("b", fault.severity), element("strong", words(fault.name) + place(fault)),
      fault.latched ? " · latched: its cause is gone, so `bmsd clear-faults` releases it" : ""]),
    element("p", fault.advice),
    element("p", fault.freeze_frame.map((pair) => pair.join(" ")).join(" · "), "note"),
  ], `fault ${fault.severity}`)));
  byId("events").replaceChildren(...state.events.map((event) => element("tr", [
    new Date(1000 * event.time).toLocaleTimeString(),
    words(event.name) + place(event),
    words(event.detail) || `${event.kind}, ${event.severity}`,
  ].map((text) => element("td", text)))));
}

function showDetails(state) {
  const [left, low, high] = state.cycles_left;
  facts("health", [
    ["Weakest capacity", `${figure(state.capacity, 1)} ± ${figure(state.capacity_bound, 1, "%")}`],
    ["Highest resistance", figure(state.resistance, 0, "%")],
    ["Cycles left", left === null ? "not enough history" : `${figure(left)} (${figure(low)} to ${figure(high)})`],
    ["Cells", `${figure(state.min_v, 3)} to ${figure(state.max_v, 3, "V")}`],
    ["Sensors", `${figure(state.min_c, 1)} to ${figure(state.max_c, 1, "°C")}`],
    ["Hottest core", figure(state.core_c, 1, "°C")],
    ["Heat control", state.thermal],
  ]);
  byId("not-assessable").replaceChildren(...Object.entries(state.not_assessable).map(
    ([name, reason]) => element("p", `Not assessable: ${words(name)}, as ${reason}.`, "note")));
  const unmonitored = state.unmonitored.diagnoses.map(words).join(", ") || "None";
  if (byId("unmonitored").textContent !== unmonitored) byId("unmonitored").textContent = unmonitored;
  const { period_ms, overruns, rejected, latency, work } = state.loop;
  facts("loop", [
    ["Period", figure(period_ms, 0, "ms")],
    ...[["Wake-up", latency], ["Work", work]].flatMap(([name, timing]) => [
      [`${name}, p99`, `≤ ${figure(timing.p99_us, 0, "µs")}`], [`${name}, worst`, figure(timing.max_us, 0, "µs")]]),
    ["Missed periods", figure(overruns)],
    ["Rejected frames", figure(rejected)],
  ]);
}

async function refresh() {
  try {
    const state = await fetchJson("ui/state");
    heardAt = new Date();
    if (state === null) return showVerdict("warning", "bmsd is starting", "", true);
    now = state.time_s;
    byId("pack").textContent = state.pack;
    byId("mode").textContent = state.mode === "control" ? "In control" : "Observing only";
    for (const show of [showCharge, showKnowledge, showPower, showContactors, showFaults, showCells, showDetails]) show(state);
    showVerdict(...judge(state));
  } catch {
    const since = heardAt ? `Everything below is from ${heardAt.toLocaleTimeString()}.` : "";
    showVerdict("fatal", "No connection to bmsd", `The pack's state is unknown. ${since}`, true);
  }
}

async function refreshTrends() {
  drawTrends(await fetchJson("ui/history"), now);
  await showCellHistory();
}

function repeat(task, pauseMs) {
  task().catch(() => {}).finally(() => setTimeout(repeat, pauseMs, task, pauseMs));
}

repeat(refresh, 400);
repeat(refreshTrends, 2000);
