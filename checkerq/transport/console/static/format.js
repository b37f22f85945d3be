// Numbers and times in words.

export const number = (value) => value.toLocaleString("en");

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

/** Requirements or capabilities, such as "env: c, python · threads: 4". */
export function terms(given) {
  const each = ([name, value]) => `${name}: ${[value].flat().join(", ")}`;
  return Object.entries(given ?? {})
    .map(each)
    .join(" · ");
}
