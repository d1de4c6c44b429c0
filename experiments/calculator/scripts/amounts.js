// Reads an amount of money as people in any country type it, and writes one.

const CURRENCY_WORDS = /^(euros?|dollars?|pounds?|francs?|dirhams?|rupees?|yen|yuan|ringgit|reais|pesos?|dhs?|s?fr|kr|rs|rm|rp|r|zł|kč|ft|lei|tl|лв|руб|грн|р|円|元|원|درهم|د\.م)$/iu;
// The first digits of the scripts that have their own: Arabic, Persian, Devanagari, Bengali, Thai.
const ZEROS = [0x660, 0x6f0, 0x966, 0x9e6, 0xe50];

function withLatinDigits(text) {
  const latin = (digit) => {
    const zero = ZEROS.findLast((each) => each <= digit.codePointAt(0));
    const value = digit.codePointAt(0) - zero;
    return value < 10 ? value : digit;
  };
  return text.replace(/\p{Nd}/gu, latin).replaceAll("٫", ".").replaceAll("٬", " ");
}

// Any other word might multiply the amount, as "k" does, and must not be dropped.
function isCurrency(text) {
  const word = text.trim().replace(/\.$/, "");
  const isCode = Intl.supportedValuesOf("currency").includes(word.toUpperCase());
  return !word || isCode || /^[A-Z]{0,3}\p{Sc}$/u.test(word) || CURRENCY_WORDS.test(word);
}

// Whether these groups of digits are thousands, or India's lakhs and crores.
const areGroups = (groups) => /^[1-9]\d{0,2}(( \d{3})+|( \d{2})+ \d{3})$/.test(groups.join(" "));

// The amounts that a text can mean: none, one, or two for a text such as 1.200.
function readingsOf(typed) {
  const text = withLatinDigits(typed.normalize("NFKC")).replace(/\p{Cf}/gu, "").trim();
  const parts = text.match(/^(\D*?)((?:(?<!\p{L})[.,])?\d(?:[\d.,\s'’‘`]*\d)?)(?:([.,/]?[-–—]{1,2})|[.,])?(\D*)$/u);
  if (!parts || !isCurrency(parts[1]) || !isCurrency(parts[4])) return [];
  const digits = parts[2].replace(/[\s'’‘`]+/gu, " ");
  const marks = digits.match(/\D/g) ?? [];
  const groups = digits.split(/\D/);
  const areAlike = (some) => some.every((mark) => mark === some[0]);
  const readings = [];
  // No money has four decimals, so 15,0000 may be a slip in the groups.
  const mayBeSlip = marks.length === 1 && /^[1-9]\d*[.,]\d{4,}$/.test(digits);
  if (!marks.length || mayBeSlip || (areAlike(marks) && areGroups(groups))) readings.push(Number(groups.join("")));
  if (parts[3] && readings.length) return readings; // the dash of 1.200,- stands for the decimals
  const whole = groups.slice(0, -1);
  const grouping = marks.slice(0, -1);
  const endsInDecimals = /[.,]/.test(marks.at(-1) ?? "") && !grouping.includes(marks.at(-1));
  if (endsInDecimals && (!grouping.length || (areAlike(grouping) && areGroups(whole)))) {
    readings.push(Number(`${whole.join("")}.${groups.at(-1)}`));
  }
  return readings;
}

const money = (amount) =>
  amount.toLocaleString("en", { minimumFractionDigits: 2, maximumFractionDigits: 2 });

// One amount, or the range of several.
function moneyRange(amounts) {
  const ends = [Math.min(...amounts), Math.max(...amounts)].map(money);
  return ends[0] === ends[1] ? ends[0] : `between ${ends[0]} and ${ends[1]}`;
}
