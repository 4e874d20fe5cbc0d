// Zooming, panning, and going to a fault or a cell: by pointer, by button and by link.

const LEAST_SPAN = Math.min(10 * STEP, END);
let pending = false;

// However many changes come within one frame, they are drawn once.
function redraw() {
  if (pending) return;
  pending = true;
  requestAnimationFrame(() => {
    pending = false;
    draw();
  });
}

function showTime(from, to) {
  const span = Math.min(Math.max(to - from, LEAST_SPAN), END);
  view.from = Math.min(Math.max((from + to - span) / 2, 0), END - span);
  view.to = view.from + span;
  redraw();
}

function zoom(factor, about = (view.from + view.to) / 2) {
  showTime(about - factor * (about - view.from), about + factor * (view.to - about));
}

function pan(share) {
  const by = share * (view.to - view.from);
  showTime(view.from + by, view.to + by);
}

function showCell(cell) {
  view.cell = cell;
  if (plotted.cells) byId("cell").value = cell;
  arrange();
  redraw();
}

// Enough of the time before a fault to see how it came about.
function showFault(incident, x = incident.x) {
  const span = Math.min(Math.max(END / 50, 60, 60 * STEP), END / 3);
  if (incident.cell) showCell(incident.cell);
  showTime(x - 0.6 * span, x + 0.4 * span);
}

function setDrag(mode) {
  view.drag = mode;
  for (const button of document.querySelectorAll("[data-drag]")) button.setAttribute("aria-pressed", button.dataset.drag === mode);
}

function onClick(event) {
  const place = placeOf(event);
  if (!place) return;
  const { incident, x } = faultAt(place);
  if (incident) showFault(incident, x);
  else if (cellAt(place)) showCell(cellAt(place));
}

function listenToPointer() {
  // plotly covers the page during a drag, and so the browser sends no click. A press that did not move is one.
  let pressed = null;
  chart.addEventListener("pointerdown", (event) => {
    pressed = event.button ? null : event;
    showReadout(event);
  });
  chart.addEventListener("mousedown", (event) => {
    if (event.detail !== 2) return;
    pressed = null;
    showTime(0, END);
  }, { capture: true });
  addEventListener("pointerup", (event) => {
    if (pressed && Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) < 5) onClick(event);
    pressed = null;
  });
  chart.addEventListener("pointermove", showReadout);
  chart.addEventListener("pointerleave", (event) => event.pointerType === "touch" || hideReadout());
  chart.addEventListener("pointercancel", hideReadout);
  // A pinch on a touchpad comes as a wheel with Ctrl. The plain wheel scrolls the page.
  chart.addEventListener("wheel", (event) => {
    if (!event.ctrlKey) return;
    event.preventDefault();
    zoom(Math.exp(Math.min(Math.max(event.deltaY / 100, -0.4), 0.4)), placeOf(event)?.x);
  }, { passive: false });
  chart.on("plotly_relayout", () => showTime(...chart.layout.xaxis.range));
}

function listenToControls() {
  const actions = { earlier: () => pan(-0.5), later: () => pan(0.5), in: () => zoom(0.5), out: () => zoom(2), whole: () => showTime(0, END) };
  for (const [id, action] of Object.entries(actions)) byId(id).onclick = action;
  if (plotted.cells) byId("cell").onchange = ({ target }) => showCell(Number(target.value));
  document.addEventListener("click", ({ target }) => {
    const { incident, cell, drag } = target.dataset ?? {};
    if (incident) showFault(incidents[incident]);
    if (cell) {
      showCell(Number(cell));
      showTime(0, END);
    }
    if (drag) {
      // On a touch screen, a second press gives the drag back to scrolling.
      setDrag(drag === view.drag && !FIRST_DRAG_MODE ? false : drag);
      redraw();
    }
  });
  let width = chart.clientWidth;
  new ResizeObserver(() => {
    if (width !== chart.clientWidth) requestAnimationFrame(() => showCell(view.cell));
    width = chart.clientWidth;
  }).observe(chart);
  onThemeChange(redraw);
}

arrange();
byId("waiting").hidden = panels.length > 0;
byId("waiting").textContent = "The log holds no valid reading to plot.";
if (panels.length) {
  byId("controls").hidden = false;
  if (plotted.cells) byId("cell").value = view.cell;
  setDrag(view.drag);
  await draw();
  listenToPointer();
  listenToControls();
}
performance.mark("drawn");
