// Finds a driver's class from what their renewal notice shows, and from questions on their history.

// The index of the notice whose level is nearest to this coefficient, and that level.
function nearestNotice(coefficient) {
  const distance = (level) => Math.abs(level - 100 * coefficient);
  const level = data.levels.reduce((best, each) => (distance(each) < distance(best) ? each : best));
  const index = data.notices.findIndex(({ classes }) => classes.some((at) => data.levels[at] === level));
  return { index, level, isExact: distance(level) < 1e-6 };
}

// The questions that settle whether to claim, with the classes that fit the answers given so far.
// `answers` maps the index of a question to that of its option.
function narrowDown(notice, answers, shouldClaim) {
  const isSettled = (classes) => new Set(classes.map(shouldClaim)).size <= 1;
  const asked = [];
  let classes = notice.classes;
  while (!isSettled(classes)) {
    const open = notice.questions
      .map(({ text, options }, index) => {
        const fitting = options
          .map((option, value) => ({ ...option, value, classes: option.classes.filter((at) => classes.includes(at)) }))
          .filter((option) => option.classes.length);
        return { index, text, options: fitting };
      })
      .filter(({ index }) => !asked.some((question) => question.index === index))
      .filter(({ options }) => options.some((option) => option.classes.length < classes.length));
    // The last question always decides, but a driver can answer the earlier ones more easily.
    const decides = ({ options }) => options.every((option) => isSettled(option.classes));
    const question = open.slice(0, -1).find(decides) ?? open[0];
    asked.push(question);
    const chosen = question.options.find(({ value }) => value === answers[question.index]);
    if (!chosen) return { asked, classes, isSettled: false };
    classes = chosen.classes;
  }
  return { asked, classes, isSettled: true };
}
