// Axes and lines in SVG. A charting library would need inline styles, which the content security policy forbids.

import { h } from "./dom.js";
import { short } from "./format.js";

const linear = (from, to, start, end) => (value) => start + ((value - from) / (to - from || 1)) * (end - start);

/** About `count` round numbers from `low` to `high`. */
export function roundNumbers(low, high, count) {
  const rough = (high - low || 1) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step);
}

/** The least and the greatest of the known `values`, a little apart from them. */
export function extent(values) {
  const known = values.filter((value) => value != null);
  const [low, high] = known.length ? [Math.min(...known), Math.max(...known)] : [0, 0];
  const margin = Math.max(high - low, Math.abs(high) / 10) * 0.08 || 1;
  return [low - margin, high + margin];
}

/** A drawing area as wide as `container`, with scales `x` and `y` from the domains to pixels. */
export function frame(container, { height, xs, ys, left = 46, right = 8, top = 8 }) {
  const width = Math.max(200, container.clientWidth);
  const box = { left, right: width - right, top, bottom: height - 20 };
  const x = linear(...xs, box.left, box.right);
  const y = linear(...ys, box.bottom, box.top);
  return {
    ...box,
    x,
    y,
    svg: (label, ...content) =>
      h("svg.chart", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label }, content),
    grid: () =>
      roundNumbers(...ys, 5).map((value) => [
        h("line.grid", { x1: box.left, x2: box.right, y1: y(value), y2: y(value) }),
        h("text.end", { x: box.left - 6, y: y(value) + 4 }, short(value)),
      ]),
    below: (at, text, anchor = "middle") => h(`text.${anchor}`, { x: x(at), y: height - 4 }, text),
    /** A line through [x, y] points, broken where y is unknown. With `steps`, y holds until the next point. */
    line(style, points, steps = false) {
      const moves = points.map(([across, up], index) => {
        if (up == null) return "";
        const [px, py] = [x(across).toFixed(1), y(up).toFixed(1)];
        if (points[index - 1]?.[1] == null) return `M${px},${py}h0`;
        return steps ? `H${px}V${py}` : `L${px},${py}`;
      });
      return h(`path.${style}`, { d: moves.join("") });
    },
  };
}

/** About `count` evenly spread indexes into `length` items, clear of both ends. */
export const spread = (length, count) => [
  ...new Set(Array.from({ length: length ? count : 0 }, (_, index) => Math.floor(((index + 0.5) * length) / count))),
];

export const legend = (...entries) =>
  h(
    "div.legend",
    {},
    entries.filter(Boolean).map(([style, text]) => h(`span.key.${style}`, {}, text)),
  );
