// Keeping a list up to date for as long as somebody can see it. Ticks do not change these lists, so they have a timer.

import { request } from "./connection.js";

const SHORTEST_REST_MS = 5000;
const LONGEST_REST_MS = 60000;
// The rest after an answer, as a multiple of the time that it took.
const REST_FACTOR = 10;

/**
 * Returns a function that takes the path to fetch from then on, while `element` is on the screen.
 * `onAnswer` gets `{ rows }` or `{ error }`, or null while the first answer for a path is awaited.
 */
export function poller(element, onAnswer) {
  let path, timer;
  let turn = 0;
  let due = false;
  let onScreen = false;

  async function loadIfDue() {
    if (!due || !onScreen || document.hidden) return;
    due = false;
    const [mine, started] = [turn, performance.now()];
    const answer = await request(path).then(
      (rows) => ({ rows }),
      (error) => ({ error: error.message }),
    );
    if (mine !== turn) return;
    const rest = Math.max(SHORTEST_REST_MS, REST_FACTOR * (performance.now() - started));
    timer = setTimeout(becomeDue, Math.min(rest, LONGEST_REST_MS));
    onAnswer(answer);
  }

  function becomeDue() {
    due = true;
    loadIfDue();
  }

  new IntersectionObserver((entries) => {
    onScreen = entries.at(-1).isIntersecting;
    loadIfDue();
  }).observe(element);
  document.addEventListener("visibilitychange", loadIfDue);

  return (wanted) => {
    if (wanted === path) return;
    path = wanted;
    turn += 1;
    clearTimeout(timer);
    onAnswer(null);
    becomeDue();
  };
}
