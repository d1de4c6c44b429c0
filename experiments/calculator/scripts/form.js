// Reads the form, asks what is still unclear, and keeps the form for the browser's Back button.

const form = byId("question");
const FIELDS = ["class", "coefficient", "month", "claims", "kind", "premium", "loss"];
// The answers to the follow-up questions, by what they are about, so that an edit makes them lapse.
let answers = {};
let followUps = [];
// The class that was picked from the list. A coefficient takes its place only while it is valid.
let pickedClass = byId("class").selectedIndex;

class Unclear extends Error {
  constructor(id, problem) {
    super(id ? `${byId(id).labels[0].textContent}: ${problem}` : problem);
    this.id = id;
  }
}

function amountIn(id) {
  const text = byId(id).value.trim();
  const readings = readingsOf(text);
  if (!text) return null;
  if (!readings.length) throw new Unclear(id, `“${text}” is not an amount. Type one such as 1250 or 1 250,50.`);
  if (!readings[0]) throw new Unclear(id, "type an amount above 0.");
  if (readings.length === 1) return readings[0];
  const key = `${id} ${text}`;
  const labels = [`${readings[0]} (with no decimals)`, `${money(readings[1])} (with decimals)`];
  const options = labels.map((label, value) => ({ label, value }));
  followUps.push({ key, text: `${byId(id).labels[0].textContent}: what does ${text} mean?`, options });
  return readings[answers[key]] ?? NaN;
}

function readCoefficient() {
  const text = byId("coefficient").value.trim();
  byId("nearest").textContent = "";
  byId("class").selectedIndex = pickedClass;
  if (!text) return;
  const [lowest, highest] = [Math.min, Math.max].map((end) => data.levels.reduce((a, b) => end(a, b)) / 100);
  const typed = readingsOf(text).at(-1); // 68 can only be the level of 0.68
  const coefficient = [typed, typed / 100].find((each) => each > 0.95 * lowest && each < 1.05 * highest);
  if (!coefficient) {
    throw new Unclear("coefficient", `type one from ${money(lowest)} to ${money(highest)}, or empty this field and choose your class.`);
  }
  const { index, level, isExact } = nearestNotice(coefficient);
  byId("class").selectedIndex = index;
  if (!isExact) byId("nearest").textContent = `This scale has no coefficient ${text}. The answer is for the nearest, ${money(level / 100)}.`;
}

function checkKind(kind, loss) {
  const fits = ({ above, upTo }) => loss > above && loss <= (upTo ?? Infinity);
  if (fits(data.kinds[kind])) return;
  const others = data.kinds.filter(fits).map(({ name }) => `“${name}”`);
  const fix = others.length ? `Choose ${others.join(" or ")}.` : "No kind does.";
  throw new Unclear("kind", `“${data.kinds[kind].name}” does not cover a loss of ${money(loss)}. ${fix}`);
}

function checkPremium(premium, classes) {
  for (const at of classes) {
    const [lowest, highest] = premiumRange(at);
    if (!highest) throw new Unclear("class", "it has no premium, so this page cannot work out the others.");
    if (premium < lowest || premium > highest) {
      throw new Unclear("premium", `${money(premium)} is outside the range of this page. In your class it covers ${money(lowest)} to ${money(highest)}. Ask its maker for one with your premiums and currency.`);
    }
  }
}

function answer() {
  readCoefficient();
  const [noticeIndex, month, tally, kind] = ["class", "month", "claims", "kind"].map((id) => byId(id).selectedIndex);
  const notice = data.notices[noticeIndex];
  const [premium, loss] = ["premium", "loss"].map(amountIn);
  if (rowOf(month, tally, notice.classes[0]) < 0) {
    throw new Unclear("claims", `earlier claims need earlier months. Choose the month of this accident, or fewer claims.`);
  }
  if (premium === null || loss === null) {
    const missing = [premium === null && "this year's premium", loss === null && "the amount of the loss"];
    throw new Unclear(null, `Type ${missing.filter(Boolean).join(" and ")}.`);
  }
  if (Number.isNaN(premium + loss)) throw new Unclear(null, "An amount has two readings. Choose yours above.");
  checkKind(kind, loss);
  checkPremium(premium, notice.classes);

  const situation = { month, tally, kind, premium, loss };
  const keyOf = (index) => `class ${noticeIndex} question ${index}`;
  const given = notice.questions.map((_, index) => answers[keyOf(index)]);
  const { asked, classes, isSettled } = narrowDown(notice, given, (at) => adviceFor(at, situation).claim);
  followUps.push(...asked.map((question) => ({ ...question, key: keyOf(question.index) })));
  const cases = classes.map((at) => adviceFor(at, situation));
  if (!isSettled) {
    const limits = moneyRange(cases.map(({ barrier }) => barrier));
    throw new Unclear(null, `Answer the question above. Depending on your history, a claim pays off above a limit ${limits}.`);
  }
  showAdvice(cases, situation, notice.label);
}

// A question that is already shown stays in place, so that it keeps the keyboard's focus.
function showFollowUps() {
  const holder = byId("follow-ups");
  const identity = ({ key, options }) => `${key} ${options.map(({ value }) => value)}`;
  for (const shown of [...holder.children]) {
    if (!followUps.some((each) => identity(each) === shown.dataset.identity)) shown.remove();
  }
  followUps.forEach((question, position) => {
    if (holder.children[position]?.dataset.identity === identity(question)) return;
    const group = add(holder, "fieldset", { "data-identity": identity(question) });
    holder.insertBefore(group, holder.children[position]);
    add(group, "legend", {}, question.text);
    for (const { label, value } of question.options) {
      const line = add(group, "label", {});
      add(line, "input", { type: "radio", name: question.key, value }).checked = answers[question.key] === value;
      line.append(label);
    }
  });
}

function update() {
  followUps = [];
  for (const id of FIELDS) byId(id).removeAttribute("aria-invalid");
  try {
    answer();
  } catch (error) {
    say({ reason: error.message }); // so that no earlier answer stays beside new input
    if (!(error instanceof Unclear)) throw error;
    if (error.id) byId(error.id).setAttribute("aria-invalid", "true");
  }
  showFollowUps();
}

function onInput({ target }) {
  if (target.type === "radio") answers[target.name] = Number(target.value);
  if (target.id === "class") {
    byId("coefficient").value = "";
    pickedClass = target.selectedIndex;
  }
  update();
  try {
    history.replaceState({ answers, pickedClass, values: FIELDS.map((id) => byId(id).value) }, "");
  } catch {
    // Some browsers limit this. The answer is unaffected.
  }
}

function restore() {
  history.state?.values?.forEach((value, index) => (byId(FIELDS[index]).value = value));
  answers = history.state?.answers ?? answers;
  pickedClass = history.state?.pickedClass ?? pickedClass;
  update();
}

for (const event of ["input", "change"]) form.addEventListener(event, onInput);
form.addEventListener("submit", (event) => event.preventDefault());
addEventListener("resize", update);
addEventListener("pageshow", restore);
restore();
