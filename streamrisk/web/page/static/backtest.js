// The backtest strip: each bar's P&L against the VaR that was forecast for it.

import { h, show, table } from "./dom.js";
import { count, full, money, plural, signed } from "./format.js";
import { badge, note } from "./marks.js";
import { extent, frame, legend, spread } from "./plot.js";

const EXCEPTIONS_LISTED = 3;

const isException = (bar) => bar.pnl != null && bar.var != null && -bar.pnl > bar.var;

function strip(container, bars) {
  const floors = bars.map((bar) => (bar.var == null ? null : -bar.var));
  const ys = extent([0, ...floors, ...bars.map((bar) => bar.pnl)]);
  const plot = frame(container, { height: 160, xs: [0, Math.max(20, bars.length)], ys });
  const width = Math.max(1, (plot.x(1) - plot.x(0)) * 0.7);
  const column = (bar, index) => {
    const [x, zero, end] = [plot.x(index + 0.5), plot.y(0), plot.y(bar.pnl)];
    const box = { x: x - width / 2, width, y: Math.min(zero, end), height: Math.abs(end - zero) };
    return h(
      isException(bar) ? "g.tail" : "g.body",
      {},
      h("title", {}, `${full(bar.date)}: P&L ${signed(bar.pnl)}, VaR ${money(bar.var)}`),
      h("rect", box),
      isException(bar) && h("path", { d: `M${x},${end + 1}l4,7h-8z` }),
    );
  };
  return plot.svg(
    `P&L against VaR over ${plural(bars.length, "bar")}, with ${plural(bars.filter(isException).length, "exception")}`,
    plot.grid(),
    bars.map((bar, index) => bar.pnl != null && column(bar, index)),
    plot.line("var", [...floors.map((floor, index) => [index, floor]), [bars.length, floors.at(-1)]], true),
    spread(bars.length, Math.ceil((plot.x(bars.length) - plot.left) / 170)).map((index) =>
      plot.below(index + 0.5, full(bars[index].date)),
    ),
  );
}

function exceptionRow(bar, book, comments) {
  const said = Object.hasOwn(comments, bar.date) ? comments[bar.date] : [];
  const subject = `${book}, ${full(bar.date)}: a loss of ${money(-bar.pnl)} against a VaR of ${money(bar.var)}`;
  return [
    h("span.figures", {}, full(bar.date)),
    money(-bar.pnl),
    money(bar.var),
    [
      said.map(({ user, comment }) => h("div.said", {}, user && h("strong", {}, `${user}: `), comment)),
      h(
        "button.link",
        { "data-action": "comment", "data-book": book, "data-date": bar.date, "data-subject": subject },
        "Add a comment",
      ),
    ],
  ];
}

export function showBacktest(container, { record, chosen, comments }, zone) {
  if (!record?.dates.length) {
    return show(
      container,
      note("No outcome yet. The first comes at the next close, or at once with [backtest] backfill."),
    );
  }
  const bars = record.dates.map((date, index) => ({ date, var: record.var[index], pnl: record.pnl[index] }));
  const latest = bars.filter(isException).slice(-EXCEPTIONS_LISTED).reverse();
  const expected = zone && (zone.observations * (1 - chosen.confidence)).toFixed(1);
  show(
    container,
    h(
      "div.line.wrap",
      {},
      zone?.zone && badge(zone.zone),
      zone &&
        h(
          "span",
          {},
          `${plural(zone.exceptions, "exception")} in ${count(zone.observations)} bars; ${expected} expected.`,
        ),
      legend(["body", "P&L"], ["var", "VaR"], ["exception", "Exception"]),
    ),
    strip(container, bars),
    latest.length > 0 &&
      table(
        ["Latest exceptions", ">Loss", ">VaR", "Comments"],
        latest.map((bar) => exceptionRow(bar, chosen.book, comments)),
      ),
  );
}
