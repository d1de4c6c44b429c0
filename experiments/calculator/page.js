"use strict";
// The barriers were solved in Python on a grid of base premiums. This script only interpolates.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer;
const outcomes = new Int32Array(bytes(data.outcomes)); // by class and tally
const rows = new Int32Array(bytes(data.rows)); // by month, tally and class; -1 if impossible
const barriers = new Float32Array(bytes(data.barriers)); // by row, kind and base premium
const money = (amount) =>
  amount.toLocaleString("en", { minimumFractionDigits: 2, maximumFractionDigits: 2 });

const rowOf = (month, tally, at) =>
  rows[(month * data.tallies.length + tally) * data.classes.length + at];
const nextClass = (at, tally) => outcomes[at * data.tallies.length + tally];

function barrierAt(row, kind, base) {
  const bases = data.bases;
  const upper = Math.max(bases.findIndex((each) => each >= base), 1);
  const start = (row * data.kinds.length + kind) * bases.length;
  const low = barriers[start + upper - 1];
  const high = barriers[start + upper];
  const share = (base - bases[upper - 1]) / (bases[upper] - bases[upper - 1]);
  return Number.isFinite(low + high) ? low + share * (high - low) : share < 0.5 ? low : high;
}

// Pairs of premiums, with and without the claim, up to the first year from which they agree.
function premiumPaths(at, tally, kind, base) {
  let pair = [nextClass(at, data.after[tally][kind]), nextClass(at, tally)];
  const years = [];
  while (years.length < data.years) {
    years.push(pair.map((each) => (data.levels[each] * base) / 100));
    pair = pair.map((each) => nextClass(each, 0));
  }
  const differs = years.map(([claim, pay]) => claim !== pay);
  return years.slice(0, differs.lastIndexOf(true) + 2);
}

function add(parent, tag, attributes, text) {
  const element = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  if (text !== undefined) element.textContent = text;
  return parent.appendChild(element);
}

function drawChart(years) {
  const chart = byId("chart");
  const width = Math.max(chart.parentElement.clientWidth, 280);
  const top = Math.max(...years.flat()) || 1;
  const unit = 10 ** Math.floor(Math.log10(top / 2));
  const tick = unit * [1, 2, 5, 10].find((each) => top / (each * unit) <= 5);
  const ticks = Math.ceil(top / tick);
  const x = (year) => 62 + ((width - 80) * year) / Math.max(years.length - 1, 1);
  const y = (amount) => 180 - (168 * amount) / (ticks * tick);
  chart.setAttribute("viewBox", `0 0 ${width} 220`);
  chart.replaceChildren();
  for (let count = 0; count <= ticks; count++) {
    const height = y(count * tick);
    add(chart, "line", { x1: 56, x2: width, y1: height, y2: height, stroke: "#8a8f9855" });
    add(chart, "text", { x: 50, y: height + 4, "text-anchor": "end" }, (count * tick).toLocaleString("en"));
  }
  const every = Math.ceil(years.length / 12);
  years.forEach((_, year) => {
    if (year % every === 0) add(chart, "text", { x: x(year), y: 198, "text-anchor": "middle" }, year + 1);
  });
  add(chart, "text", { x: width / 2 + 25, y: 216, "text-anchor": "middle" }, "years from now");
  ["claim", "pay"].forEach((choice, side) => {
    const group = add(chart, "g", { class: choice, stroke: "currentColor", fill: "currentColor" });
    const points = years.map((pair, year) => [x(year), y(pair[side])]);
    const dashes = side ? "none" : "6 4";
    add(group, "polyline", { points: points.join(" "), fill: "none", "stroke-width": 2, "stroke-dasharray": dashes });
    for (const [cx, cy] of points) add(group, "circle", { cx, cy, r: 3 });
  });
}

function showPaths(years, deductible) {
  byId("paths").hidden = !years.length;
  if (!years.length) return;
  drawChart(years);
  byId("years").replaceChildren();
  years.forEach(([claim, pay], year) => {
    const row = add(byId("years"), "tr", {});
    for (const cell of [year + 1, money(claim), money(pay), money(claim - pay)]) add(row, "td", {}, cell);
  });
  const extra = years.reduce((sum, [claim, pay]) => sum + claim - pay, 0);
  byId("sum").textContent =
    `A claim adds ${money(extra)} to these premiums` +
    (deductible ? `, and you would pay an excess of ${money(deductible)}. ` : ". ") +
    "The barrier differs from that, because later payments are discounted, and because later " +
    "accidents would change both paths.";
}

function say(verdict, reason) {
  byId("verdict").textContent = verdict;
  byId("reason").textContent = reason;
}

// Keeps the choice if it is allowed, and else takes the first option that is.
function restrict(select, isAllowed) {
  for (const option of select.options) option.disabled = !isAllowed(option.index);
  const allowed = [...select.options].find((option) => !option.disabled);
  if (allowed && select.options[select.selectedIndex].disabled) select.selectedIndex = allowed.index;
  return select.selectedIndex;
}

function update() {
  const at = byId("class").selectedIndex;
  const month = byId("month").selectedIndex;
  const tally = byId("claims").selectedIndex;
  const premium = byId("premium").valueAsNumber;
  const loss = byId("loss").valueAsNumber;
  const fits = (kind) => !(loss <= data.kinds[kind][1] || loss > (data.kinds[kind][2] ?? Infinity));
  const kind = restrict(byId("kind"), fits);
  const [lowest, highest] = [data.bases[0], data.bases.at(-1)].map((x) => (x * data.levels[at]) / 100);
  const row = rowOf(month, tally, at);
  byId("paths").hidden = true;
  if (row < 0) return say("", "That many claims cannot come before this month. Choose a later month or fewer claims.");
  if (!(premium > 0 && loss > 0)) return say("", "Type this year's premium and the amount of the loss.");
  if (!fits(kind)) return say("", "No kind of accident has a loss of this size.");
  if (premium < lowest || premium > highest) {
    return say("", `That premium is outside the range of this page. In this class it covers ${money(lowest)} to ${money(highest)}.`);
  }
  const base = Math.min((100 * premium) / data.levels[at], data.bases.at(-1));
  const barrier = barrierAt(row, kind, base);
  let reason = `Your barrier is ${money(barrier)}. Claim for a loss above it, and pay a smaller one yourself.`;
  if (!Number.isFinite(barrier)) reason = "No loss is worth a claim here.";
  if (Math.abs(loss - barrier) < 0.005 * barrier) reason += " This loss is so close to it that the choice hardly matters.";
  if (data.kinds[kind][3]) reason = "This kind of accident must be reported.";
  say(loss > barrier ? "Claim" : "Pay it yourself", reason);
  showPaths(premiumPaths(at, tally, kind, base), data.deductibles[at]);
}

function fill(id, labels) {
  for (const label of labels) add(byId(id), "option", {}, label);
}

fill("class", data.classes);
fill("month", Array.from({ length: 12 }, (_, month) => month + 1));
// Tallies are in the order of the claims that they take, so the possible ones come first.
fill("claims", data.tallies.filter((_, tally) => rowOf(11, tally, data.entry) >= 0));
fill("kind", data.kinds.map(([name]) => name));
byId("class").selectedIndex = data.entry;
for (const event of ["input", "change"]) byId("question").addEventListener(event, update);
byId("question").addEventListener("submit", (event) => event.preventDefault());
addEventListener("resize", update);
update();
