// The advice for one class. The barriers were solved in Python on a grid of base premiums, and are
// only interpolated here.

const data = JSON.parse(document.getElementById("data").textContent);
const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer;
// The first model is for a year's first claim, and the last for any later one.
const models = data.models.map((model) => ({
  ...model,
  outcomes: new Int32Array(bytes(model.outcomes)), // by class and tally
  rows: new Int32Array(bytes(model.rows)), // by month, tally and class; -1 if impossible
  barriers: new Float32Array(bytes(model.barriers)), // by row, kind and base premium
}));
const modelFor = (tally) => (tally ? models.at(-1) : models[0]);

function rowOf(month, tally, at) {
  const model = modelFor(tally);
  return model.rows[(month * model.after.length + tally) * data.levels.length + at];
}

// The lowest and the highest premium that the page covers in this class.
const premiumRange = (at) =>
  [models[0].bases[0], models[0].bases.at(-1)].map((base) => (base * data.levels[at]) / 100);

function barrierAt({ bases, barriers }, row, kind, base) {
  const upper = Math.max(bases.findIndex((each) => each >= Math.min(base, bases.at(-1))), 1);
  const start = (row * data.kinds.length + kind) * bases.length;
  const low = barriers[start + upper - 1];
  const high = barriers[start + upper];
  const share = (base - bases[upper - 1]) / (bases[upper] - bases[upper - 1]);
  return Number.isFinite(low + high) ? low + share * (high - low) : share < 0.5 ? low : high;
}

// Pairs of premiums, with and without the claim, up to the first year from which they agree.
function premiumPaths(model, at, tally, kind, base) {
  const nextClass = (from, claims) => model.outcomes[from * model.after.length + claims];
  let pair = [nextClass(at, model.after[tally][kind]), nextClass(at, tally)];
  const years = [];
  while (years.length < data.years) {
    years.push(pair.map((each) => (data.levels[each] * base) / 100));
    pair = pair.map((each) => nextClass(each, 0));
  }
  const differs = years.map(([claim, pay]) => claim !== pay);
  return years.slice(0, differs.lastIndexOf(true) + 2);
}

function adviceFor(at, { month, tally, kind, premium, loss }) {
  const model = modelFor(tally);
  const base = (100 * premium) / data.levels[at];
  const barrier = barrierAt(model, rowOf(month, tally, at), kind, base);
  const deductible = data.deductibles[at];
  const claim = loss > barrier || data.kinds[kind].compulsory;
  const years = premiumPaths(model, at, tally, kind, base);
  // Where a claim leads to a better class, the barrier is 0, and this leaves that gain out.
  const saving = model.weight * Math.abs(Math.max(loss, deductible) - Math.max(barrier, deductible));
  return { claim, barrier, deductible, saving, years };
}
