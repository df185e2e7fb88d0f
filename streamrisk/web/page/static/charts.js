// VaR through time, and the distribution of P&L.

import { h, show } from "./dom.js";
import { day, minute, money, second, share, short } from "./format.js";
import { note } from "./marks.js";
import { extent, frame, legend, roundNumbers, spread } from "./plot.js";

const CLOSES = 60;
// The part of the chart's width that the closes take.
const PAST = 0.25;

/** The forecasts frozen before `start`. Each was made `horizon` bars before the date of its outcome. */
function earlierCloses({ record, chosen }, start) {
  const dates = record?.dates.slice(0, -chosen.horizon) ?? [];
  const closes = dates.map((date, index) => ({ date, var: record.var[index + chosen.horizon] }));
  return closes.filter(({ date }) => !start || date < start.slice(0, date.length)).slice(-CLOSES);
}

export function showTrail(container, detail) {
  const { trail, chosen } = detail;
  const limits = detail.limits
    .filter((own) => own.measure === "var" && own.method === chosen.method && own.confidence === chosen.confidence)
    .filter((own) => !own.slice && (own.horizon ?? chosen.horizon) === chosen.horizon);
  const amounts = limits.map((own) => own.limit * (own.unit === "share" ? chosen.value : 1)).filter((sum) => sum > 0);
  const limit = amounts.length ? Math.min(...amounts) : null;
  const closes = earlierCloses(detail, trail.clock[0]);
  const start = closes.length > 1 ? PAST : 0;
  const past = closes.map((close, index) => [(index / closes.length) * start, close.var]);
  const liveAt = (index) => start + (index / Math.max(1, trail.clock.length)) * (1 - start);
  const live = (values, last) => [...values.map((value, index) => [liveAt(index), value]), [1, last]];
  const figures = live(trail.var, chosen.var);
  if ([...past, ...figures].every(([, value]) => value == null)) return show(container);

  // The trail holds limits in money. One that is a share of value is drawn at today's amount.
  const limitLine = live(
    trail.limit.map((amount) => amount ?? (limits[0]?.unit === "share" ? limit : null)),
    limit,
  );
  const warnLine = limitLine.map(([at, amount]) => [at, amount && limits.length ? amount * limits[0].warn : null]);
  const ys = extent([...past, ...figures, ...limitLine, ...warnLine].map(([, value]) => value));
  const plot = frame(container, { height: 176, xs: [0, 1], ys });
  const time = trail.clock[0]?.slice(0, 13) === trail.clock.at(-1)?.slice(0, 13) ? second : minute;
  const room = Math.floor(((plot.right - plot.left) * (1 - start)) / 130);
  show(
    container,
    legend(
      ["var", "VaR through time"],
      limit != null && ["limit", "Limit"],
      limit != null && ["warn", "Warning"],
      start > 0 && ["past", `At the ${closes.length} closes before`],
    ),
    plot.svg(
      `VaR through time, now ${money(chosen.var)}${limit == null ? "" : ` against a limit of ${money(limit)}`}`,
      h("rect.earlier", {
        x: plot.left,
        y: plot.top,
        width: plot.x(start) - plot.left,
        height: plot.bottom - plot.top,
      }),
      plot.grid(),
      plot.line("warn", warnLine, true),
      plot.line("limit", limitLine, true),
      start > 0 && plot.line("past", [...past, figures[0]]),
      plot.line("var", figures),
      chosen.var != null && h("circle.now", { cx: plot.x(1), cy: plot.y(chosen.var), r: 4 }),
      start > 0 && plot.below(0, day(closes[0].date), "start"),
      spread(trail.clock.length, room).map((index) => plot.below(liveAt(index), time(trail.clock[index]))),
    ),
  );
}

export function showDistribution(container, { distribution, chosen }) {
  if (!distribution?.shares.length || chosen.var == null) return show(container, note("No scenarios to show."));
  const { edges, shares } = distribution;
  const xs = extent([edges[0], edges.at(-1), -chosen.var, chosen.es == null ? null : -chosen.es]);
  const plot = frame(container, { height: 170, xs, ys: [0, Math.max(...shares)], left: 4, right: 4, top: 34 });
  const bar = (part, index) => {
    const [from, to] = [edges[index], edges[index + 1]];
    // A lone scenario in the tail is the point of the chart, so it is never too low to see.
    const height = Math.max(3, plot.bottom - plot.y(part));
    const box = { x: plot.x(from), width: Math.max(1, plot.x(to) - plot.x(from) - 1), y: plot.bottom - height, height };
    const tip = h("title", {}, `${money(from)} to ${money(to)}: ${share(part)}`);
    return h(from <= -chosen.var + (to - from) / 1000 ? "rect.tail" : "rect.body", box, tip);
  };
  const marker = (style, name, loss, y) =>
    loss != null && [
      h(`line.${style}`, { x1: plot.x(-loss), x2: plot.x(-loss), y1: y - 10, y2: plot.bottom }),
      h("text.strong", { x: plot.x(-loss) + 5, y }, `${name} ${money(loss)}`),
    ];
  show(
    container,
    plot.svg(
      `Distribution of scenario P&L, with VaR at a loss of ${money(chosen.var)} and ES at ${money(chosen.es)}`,
      h("line.grid", { x1: plot.left, x2: plot.right, y1: plot.bottom, y2: plot.bottom }),
      shares.map((part, index) => part > 0 && bar(part, index)),
      marker("es-mark", "ES", chosen.es, 12),
      marker("var-mark", "VaR", chosen.var, 29),
      roundNumbers(edges[0], edges.at(-1), 6).map((value) => plot.below(value, short(value))),
    ),
  );
}
