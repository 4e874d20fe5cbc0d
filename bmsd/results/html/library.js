// What the plots of every report share: unpacking, the library, and the page's colours.

const byId = (id) => document.getElementById(id);
const asText = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
const faded = (name, opacity) => colour(name) + Math.round(255 * opacity).toString(16).padStart(2, "0");

// The content of an element that holds gzip in base64.
function unpacked(id) {
  const text = atob(byId(id).textContent);
  const bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip")));
}

async function loadPlotly() {
  const script = document.createElement("script");
  script.textContent = await unpacked("library").text();
  document.head.append(script);
}

const themedAxis = () => ({ gridcolor: colour("rule"), zerolinecolor: colour("rule"), linecolor: colour("rule") });
const themedLayout = () => ({
  paper_bgcolor: "rgba(0,0,0,0)",
  plot_bgcolor: "rgba(0,0,0,0)",
  font: { color: colour("muted"), size: 11, family: "system-ui, sans-serif" },
});
const onThemeChange = (redraw) => matchMedia("screen and (prefers-color-scheme: dark)").addEventListener("change", redraw);

// On a touch screen, a drag over a plot must still scroll the page.
const FIRST_DRAG_MODE = matchMedia("(pointer: coarse)").matches ? false : "zoom";
