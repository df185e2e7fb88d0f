// Numbers and times as text. A figure that is unknown reads "n/a", never zero.

const formatter = (options) => {
  const format = new Intl.NumberFormat("en-US", { signDisplay: "negative", ...options });
  return (number) => (number == null ? "n/a" : format.format(number).replace("-", "−"));
};

const whole = formatter({ maximumFractionDigits: 0 });
const precise = formatter({ maximumSignificantDigits: 3 });

export const count = whole;
export const money = (amount) => (Math.abs(amount) >= 100 ? whole(amount) : precise(amount && +amount.toFixed(6)));
export const signed = (amount) => (amount > 5e-7 ? "+" : "") + money(amount);
export const short = formatter({ notation: "compact", maximumSignificantDigits: 3 });
export const quantity = formatter({ maximumFractionDigits: 4 });
export const price = formatter({ maximumSignificantDigits: 10 });
export const level = formatter({ style: "percent", maximumFractionDigits: 4 });
export const share = formatter({ style: "percent", maximumFractionDigits: 1 });
const twoPlaces = formatter({ minimumFractionDigits: 2, maximumFractionDigits: 2 });
export const times = (ratio) => twoPlaces(ratio) + (ratio == null ? "" : "×");
export const inUnit = (amount, unit) => ({ share, ratio: times })[unit]?.(amount) ?? money(amount);
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** Rounded down, so that 89.9% does not read as a warning's 90%. Just past the limit it is rounded up, to a decimal. */
export function used(ratio) {
  if (ratio == null) return "n/a";
  if (ratio < 0) return share(0); // a gain uses none of a loss limit
  return share(ratio > 1 && ratio < 1.01 ? Math.ceil(ratio * 1000) / 1000 : Math.floor(ratio * 100 + 1e-9) / 100);
}

// The monitor's times are ISO 8601 in UTC, and are shown in UTC.
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
export const day = (iso) => `${+iso.slice(8, 10)} ${MONTHS[iso.slice(5, 7) - 1]}`;
export const minute = (iso) => `${day(iso)} ${iso.slice(11, 16)}`.trim();
export const second = (iso) => `${day(iso)} ${iso.slice(11, 19)}`.trim();
export const full = (iso) => `${day(iso)} ${iso.slice(0, 4)} ${iso.slice(11, 19)}`.trim();

export function span(seconds) {
  if (seconds < 90) return `${Math.round(seconds)} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}
