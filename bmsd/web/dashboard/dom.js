// Everything reaches the page as text nodes, never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, children = [], className = "") {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...[children].flat());
  return node;
}

// What stands between backticks becomes code.
export const withCode = (text) => text.split("`").map((part, at) => (at % 2 ? element("code", part) : part));

export function figure(value, decimals = 0, unit = "") {
  if (value === null || value === undefined) return "–";
  const text = (Number(value.toFixed(decimals)) + 0).toFixed(decimals).replace("-", "−");
  return unit ? `${text}\u00a0${unit}` : text;
}

export function facts(id, pairs) {
  byId(id).replaceChildren(...pairs.flatMap(([name, value]) => [element("dt", name), element("dd", value)]));
}

export function span(id, from, to) {
  const [left, right] = [Math.min(from, to), Math.max(from, to)].map((share) => 100 * Math.min(Math.max(share, 0), 1));
  Object.assign(byId(id).style, { left: `${left}%`, width: `${right - left}%` });
}

export async function fetchJson(path) {
  const reply = await fetch(path, { signal: AbortSignal.timeout(2500) });
  if (!reply.ok) throw new Error(reply.statusText);
  return reply.json();
}
