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
  return Math.min(pack.first.running_s[at] + logged - pack.first.logged_s[at], pack.first.running_s[at + 1] ?? END);
}

function timeInWords(seconds) {
  const centi = Math.round(100 * seconds);
  const parts = [[Math.floor(centi / 8640000), "d"], [Math.floor(centi / 360000) % 24, "h"],
    [Math.floor(centi / 6000) % 60, "min"], [(centi % 6000) / 100, "s"]];
  return parts.filter(([count]) => count).map((part) => part.join(" ")).join(" ") || "0";
}

const SEAMS = [...pack.first.running_s].filter((_, at) => at && pack.first.run[at] !== pack.last.run[at - 1]);
const labelWidth = (label) => 6.4 * label.length + 16;

// Round times of the log. Between power-offs they are evenly spaced, and across them as evenly as they fall.
function timeTicks(from, to, pixels) {
  const perPixel = (to - from) / pixels;
  const later = (x, step) => Math.ceil(loggedAt(x) / step - 1e-6) * step;
  const isRoomy = (step) => [0, 1].every((n) => step / perPixel >= Math.max(labelWidth(timeInWords(later(to, step) + n * step)), 64));
  const daysApart = loggedAt(to) - loggedAt(from) > 10 * 86400;
  const step = TICK_STEPS.find((each) => isRoomy(each) && (!daysApart || each >= Math.min(86400, to - from))) ?? TICK_STEPS.at(-1);
  const [tickvals, ticktext] = [[], []];
  let free = -Infinity;
  for (let x = from; x <= to;) {
    const [at, label] = [runningAt(later(x, step)), timeInWords(later(x, step))];
    const half = labelWidth(label) / 2 * perPixel;
    const fits = at - half >= free && at + half < to + 16 * perPixel;
    if (fits) {
      tickvals.push(at);
      ticktext.push(label);
      free = at + half;
    }
    x = Math.max(at, x) + (fits ? 60 : 5) * perPixel;
  }
  return { tickvals, ticktext };
}
