// Ties the panels to the monitor. The selection lives in the address (#book=…), so that it can be linked to.

import { showAlerts } from "./alerts.js";
import { analyst } from "./analysis.js";
import { showApprovals } from "./approvals.js";
import { showAttention } from "./attention.js";
import { showBooks } from "./books.js";
import { follow } from "./connection.js";
import "./decision.js";
import { showDetail, showNoSuchBook } from "./detail.js";
import { byId, onAction } from "./dom.js";
import { showRecordOf } from "./record.js";
import { showStatus } from "./status.js";
import { checkSession, showUser } from "./user.js";
import { setWhatIfBasis } from "./whatif.js";

const status = { overview: null, pulse: null, lostAt: null };
// The worst book when the page opened. It stays selected, since a panel that changes its subject is misread.
let firstWorst;
let figures, analysis, change;

function selection() {
  const asked = new URLSearchParams(location.hash.slice(1));
  const confidence = Number(asked.get("confidence"));
  return {
    book: asked.get("book") || (firstWorst ?? ""),
    method: asked.get("method") ?? status.overview.method,
    confidence: confidence >= 0.5 && confidence < 1 ? confidence : status.overview.confidence,
  };
}

function select(change) {
  location.hash = new URLSearchParams({ ...selection(), ...change });
}

function followSelection() {
  showBooks(status.overview, selection().book);
  showRecordOf(selection().book);
  watch(selection());
}

const drawDetail = () => figures && showDetail({ ...figures, change }, analysis, status.overview.currency);

const analyse = analyst("page/analysis", (answer) => {
  analysis = answer;
  drawDetail();
});
// This takes several valuations, so it keeps a slower pace of its own.
const explain = analyst("api/v1/explain", (answer) => {
  change = answer?.[0];
  drawDetail();
});

const watch = follow({
  onOverview(overview) {
    Object.assign(status, { overview, lostAt: null });
    firstWorst ??= overview.worst;
    document.querySelector("main").hidden = false;
    showStatus(status);
    showAttention(overview);
    showAlerts(overview.alerts);
    showApprovals(overview.approvals);
    followSelection();
  },
  onBook(pushed) {
    figures = pushed;
    if (!figures) return showNoSuchBook(selection().book);
    analyse(figures.chosen);
    explain(figures.chosen);
    drawDetail();
    setWhatIfBasis(figures.chosen, status.overview.clock);
  },
  onPulse(pulse) {
    status.pulse = pulse;
    showUser(pulse.user);
    if (status.overview) showApprovals(status.overview.approvals);
    // After a reconnection the old figures count as live only once a overview has replaced them.
    if (pulse.problems.length) status.lostAt = null;
    showStatus(status);
  },
  onLost(lastHeard) {
    status.lostAt ??= lastHeard;
    checkSession();
    showStatus(status);
  },
});

onAction("select", ({ book }) => {
  select({ book });
  const { top } = byId("detail").getBoundingClientRect();
  if (top < 0 || top > innerHeight * 0.7) byId("detail").scrollIntoView();
});
onAction("method", ({ method }) => select({ method }));
for (const id of ["method", "confidence"]) byId(id).addEventListener("change", () => select({ [id]: byId(id).value }));
addEventListener("hashchange", () => status.overview && followSelection());
addEventListener("resize", drawDetail);
document.addEventListener("decided", () => figures && analyse(figures.chosen));
