// Puts the advice into words for a driver.

const byId = (id) => document.getElementById(id);

function say(sentences) {
  for (const id of ["verdict", "saving", "reason", "understood"]) byId(id).textContent = sentences[id] ?? "";
  byId("paths").hidden = true;
}

// `cases` holds the advice for each class that the driver may be in. All agree on whether to claim.
function showAdvice(cases, { kind, premium, loss }, className) {
  const each = (key) => cases.map((advice) => advice[key]);
  const { claim, barrier, deductible, years } = cases[0];
  const choice = claim ? "Claiming" : "Paying it yourself";
  const atLeast = each("barrier").includes(0) ? "at least " : "";
  let saving = `${choice} saves you ${atLeast}${moneyRange(each("saving"))} in today's money, counting your later premiums.`;
  let reason = `Claim only for a loss above your limit, which is ${moneyRange(each("barrier"))}.`;
  if (!each("barrier").some(Boolean)) reason = "A claim costs you nothing here, so claim for any loss.";
  if (!each("barrier").every(Number.isFinite)) [saving, reason] = ["", "No loss is worth a claim here."];
  if (Math.abs(loss - barrier) < 0.005 * barrier) reason += " This loss is so close to it that the choice hardly matters.";
  if (!claim && each("deductible").every((amount) => loss <= amount)) {
    reason += ` This loss is within your deductible (excess) of ${moneyRange(each("deductible"))}, so the insurer would pay nothing.`;
  }
  if (data.kinds[kind].compulsory) [saving, reason] = ["", "This kind of accident must be reported."];
  const areAlike = cases.every((advice) => String(advice.years) === String(years));
  let understood = `This is for a loss of ${money(loss)} and a premium of ${money(premium)}, at “${className}”.`;
  if (!areAlike) understood += " Your next premiums depend on your history, but this answer does not.";
  say({ verdict: claim ? "Claim" : "Pay it yourself", saving, reason, understood });
  if (areAlike && years.length) showPaths(years, deductible, data.kinds[kind].compulsory ? NaN : barrier);
}

function showPaths(years, deductible, barrier) {
  byId("paths").hidden = false;
  drawChart(byId("chart"), years);
  byId("years").replaceChildren();
  years.forEach(([claim, pay], year) => {
    const row = add(byId("years"), "tr", {});
    for (const cell of [year + 1, money(claim), money(pay), money(claim - pay)]) add(row, "td", {}, cell);
  });
  const extra = years.reduce((sum, [claim, pay]) => sum + claim - pay, 0);
  let sum = `A claim adds ${money(extra)} to these premiums`;
  sum += deductible ? `, and you would pay the deductible (excess) of ${money(deductible)}.` : ".";
  if (Number.isFinite(barrier) && Math.abs(barrier - extra - deductible) > 0.005 * Math.max(barrier, 1)) {
    sum += ` Your limit differs from ${deductible ? "the two together" : "that"}, because money that you pay later is worth less today, and another accident would change both paths.`;
  }
  byId("sum").textContent = sum;
}
