// Draws the premiums of the next years, if the driver claims and if they pay.

function add(parent, tag, attributes, text) {
  const element = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  if (text !== undefined) element.textContent = text;
  return parent.appendChild(element);
}

function drawChart(chart, years) {
  const width = Math.max(chart.parentElement.clientWidth, 280);
  const top = Math.max(...years.flat()) || 1;
  const unit = 10 ** Math.floor(Math.log10(top / 2));
  const tick = unit * [1, 2, 5, 10].find((each) => top / (each * unit) <= 5);
  const notation = top < 1e6 ? "standard" : "compact";
  const labels = Array.from({ length: Math.ceil(top / tick) + 1 }, (_, count) =>
    (count * tick).toLocaleString("en", { notation, maximumSignificantDigits: 3 }),
  );
  const left = 14 + 9 * Math.max(...labels.map((label) => label.length));
  const x = (year) => left + 6 + ((width - left - 24) * year) / Math.max(years.length - 1, 1);
  const y = (amount) => 180 - (168 * amount) / ((labels.length - 1) * tick);
  chart.setAttribute("viewBox", `0 0 ${width} 220`);
  chart.replaceChildren();
  labels.forEach((label, count) => {
    const height = y(count * tick);
    add(chart, "line", { x1: left, x2: width, y1: height, y2: height, stroke: "#8a8f9855" });
    add(chart, "text", { x: left - 6, y: height + 4, "text-anchor": "end" }, label);
  });
  const every = Math.ceil(years.length / 12);
  years.forEach((_, year) => {
    if (year % every === 0) add(chart, "text", { x: x(year), y: 198, "text-anchor": "middle" }, year + 1);
  });
  add(chart, "text", { x: (width + left) / 2, y: 216, "text-anchor": "middle" }, "years from now");
  ["claim", "pay"].forEach((choice, side) => {
    const group = add(chart, "g", { class: choice, stroke: "currentColor", fill: "currentColor" });
    const points = years.map((pair, year) => [x(year), y(pair[side])]);
    const dashes = side ? "none" : "6 4";
    add(group, "polyline", { points: points.join(" "), fill: "none", "stroke-width": 2, "stroke-dasharray": dashes });
    for (const [cx, cy] of points) add(group, "circle", { cx, cy, r: 3 });
  });
}
