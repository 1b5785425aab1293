// Numbers and times, as people read them.

export function size(bytes) {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return power === 0 ? `${Math.round(bytes)} B` : `${(bytes / 1024 ** power).toFixed(1)} ${"KMGTP"[power - 1]}iB`;
}

export const rate = (bytes) => `${size(bytes)}/s`;

export function duration(microseconds) {
  const [unit, length] = microseconds < 1e3 ? ["µs", 1] : microseconds < 1e6 ? ["ms", 1e3] : ["s", 1e6];
  return `${Number((microseconds / length).toPrecision(2))} ${unit}`;
}

export const span = (seconds) =>
  seconds < 120
    ? `${seconds} s`
    : seconds < 7200
    ? `${Math.round(seconds / 60)} min`
    : `${Math.round(seconds / 3600)} h`;

export const count = (number, noun) => `${number.toLocaleString()} ${noun}${number === 1 ? "" : "s"}`;

export const time = (milliseconds) => new Date(milliseconds).toLocaleString();

// The time of day, with the date unless that is today.
export function clock(milliseconds) {
  const date = new Date(milliseconds);
  return date.toDateString() === new Date().toDateString() ? date.toLocaleTimeString() : time(milliseconds);
}
