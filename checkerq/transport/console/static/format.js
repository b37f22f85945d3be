// Numbers and times in words.

export const number = (value) => value.toLocaleString("en");

/** A grader's number, which may be absent or kept as raw JSON. Whole digits are never rounded. */
export function figure(given, digits = 10) {
  if (given === null || given === undefined) return null;
  const value = Number(given.rawJSON ?? given) || 0;
  const size = Math.abs(value);
  if (size >= 1e15 || (size && size < 1e-6)) return String(Number(value.toPrecision(digits)));
  const maximumSignificantDigits = Math.max(digits, String(Math.round(size)).length);
  return value.toLocaleString("en", { maximumSignificantDigits });
}

/** Such as "7" or "7 / 10". */
export function score({ score: given, max_score }) {
  return figure(given) && [figure(given), figure(max_score)].filter(Boolean).join(" / ");
}

export function count(amount, one, many = `${one}s`) {
  return `${number(amount)} ${amount === 1 ? one : many}`;
}

export function duration(seconds) {
  const whole = Math.max(0, Math.round(seconds));
  const minutes = Math.floor(whole / 60);
  const hours = Math.floor(minutes / 60);
  if (whole < 60) return `${whole} s`;
  if (minutes < 60) return `${minutes} min`;
  return hours < 48 ? `${hours} h ${minutes % 60} min` : `${Math.floor(hours / 24)} days`;
}

export function rate(perMinute) {
  if (perMinute === null) return "–";
  return number(perMinute < 10 ? Math.round(perMinute * 10) / 10 : Math.round(perMinute));
}

export function moment(seconds) {
  return new Date(seconds * 1000).toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });
}

export const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;

export function zonedMoment(seconds) {
  return new Date(seconds * 1000).toLocaleString([], { dateStyle: "medium", timeStyle: "long" });
}

/** The value for a datetime-local input, which `secondsOf` reads back. */
export function localInput(seconds) {
  const date = new Date((seconds ?? NaN) * 1000);
  if (Number.isNaN(date.getTime())) return "";
  return new Date(date - date.getTimezoneOffset() * 60_000).toISOString().slice(0, 19);
}

export const secondsOf = (local) => Date.parse(local) / 1000;

/** Requirements or capabilities, such as "env: c, python · threads: 4". */
export function terms(given) {
  const each = ([name, value]) => `${name}: ${[value].flat().join(", ")}`;
  return Object.entries(given ?? {})
    .map(each)
    .join(" · ");
}

export function bytes(amount) {
  const units = ["bytes", "KiB", "MiB", "GiB", "TiB"];
  const step = Math.min(units.length - 1, Math.floor(Math.log2(Math.max(1, amount)) / 10));
  return `${figure(amount / 1024 ** step, 3)} ${units[step]}`;
}
