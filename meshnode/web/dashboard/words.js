// Numbers, times and values as text.

const UNITS = [
  ["year", 365 * 86400],
  ["month", 30 * 86400],
  ["day", 86400],
  ["hour", 3600],
  ["minute", 60],
];

export const number = (n) => n.toLocaleString("en");
export const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;
export const spaced = (name) => name.replaceAll("_", " ");
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export function ago(moment) {
  const seconds = (Date.now() - Date.parse(moment)) / 1000;
  const [unit, length] = UNITS.find(([, each]) => Math.abs(seconds) >= each) ?? [];
  if (!unit) return "just now";
  const span = count(Math.floor(Math.abs(seconds) / length), unit);
  return seconds > 0 ? `${span} ago` : `in ${span}`;
}

export function clip(text, length) {
  return text.length > length ? `${text.slice(0, length - 1)}…` : text;
}

/** Of a path, the end says most. */
export function clipStart(text, length) {
  return text.length > length ? `…${text.slice(1 - length)}` : text;
}

/** Text as it is, unless it could be taken for another value. Anything else as JSON. */
export function written(value, indent = 0) {
  const isPlain = typeof value === "string" && !/^(|true|false|null|[-\d.]+)$/.test(value.trim());
  return isPlain ? value : JSON.stringify(value, null, indent);
}
