// The time axis. It runs on a clock that stands still while the power is off, and is labelled with the log's own time.

const TICK_STEPS = [
  0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30,
  ...[1, 2, 5, 10, 15, 30].map((minutes) => 60 * minutes),
  ...[1, 2, 3, 6, 12].map((hours) => 3600 * hours),
  ...[1, 2, 5, 10, 20, 50, 100, 200, 500].map((days) => 86400 * days),
];

function loggedAt(x) {
  const at = indexAt(pack.first.running_s, x);
  return pack.first.logged_s[at] + x - pack.first.running_s[at];
}

// A time within a power-off falls on its seam.
function runningAt(logged) {
  const at = indexAt(pack.first.logged_s, logged);
  return Math.min(pack.first.running_s[at] + logged - pack.first.logged_s[at], pack.last.running_s[at] + STEP);
}

function timeInWords(seconds) {
  const centi = Math.round(100 * seconds);
  const parts = [[Math.floor(centi / 8640000), "d"], [Math.floor(centi / 360000) % 24, "h"],
    [Math.floor(centi / 6000) % 60, "min"], [(centi % 6000) / 100, "s"]];
  return parts.filter(([count]) => count).map((part) => part.join(" ")).join(" ") || "0";
}

function timeTicks(from, to, pixels) {
  const perPixel = (to - from) / pixels;
  const step = TICK_STEPS.find((each) => each >= 70 * perPixel) ?? TICK_STEPS.at(-1);
  const ticks = { tickvals: [], ticktext: [] };
  for (let x = from; x <= to;) {
    const logged = Math.ceil(loggedAt(x) / step - 1e-6) * step;
    const [at, label] = [runningAt(logged), timeInWords(logged)];
    const halfLabel = (3.2 * label.length + 7) * perPixel;
    const fits = at + halfLabel < to + 14 * perPixel && at - halfLabel > (ticks.until ?? -Infinity);
    if (fits) {
      ticks.tickvals.push(at);
      ticks.ticktext.push(label);
      ticks.until = at + halfLabel;
    }
    x = Math.max(at, x) + (fits ? 60 : 5) * perPixel;
  }
  return { tickvals: ticks.tickvals, ticktext: ticks.ticktext };
}

const SEAMS = [...pack.first.running_s].filter((_, at) => at && pack.first.run[at] !== pack.last.run[at - 1]);
