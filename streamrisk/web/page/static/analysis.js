// Fetching what takes calculation for the selected book, at a pace that leaves the monitor its processor.

import { request } from "./connection.js";

const SHORTEST_REST_MS = 400;
const LONGEST_REST_MS = 10000;
const RETRY_MS = 2000;
// The rest after an answer, as a multiple of the time that it took.
const REST_FACTOR = 4;

/**
 * Returns a function that refreshes the `route`'s reply for a risk row.
 * `onAnswer` gets that reply, or `{ error }`, or null while the first one for a row is awaited.
 */
export function analyst(route, onAnswer) {
  let query;
  let turn = 0;
  let resting = false;
  let wanted = false;

  async function load() {
    const [mine, started] = [++turn, performance.now()];
    [resting, wanted] = [true, false];
    const answer = await request(`${route}?${query}`).catch((error) => ({ error: error.message }));
    if (mine !== turn) return;
    wanted ||= Boolean(answer.error);
    const rest = Math.max(answer.error ? RETRY_MS : SHORTEST_REST_MS, REST_FACTOR * (performance.now() - started));
    setTimeout(() => mine === turn && wake(), Math.min(rest, LONGEST_REST_MS));
    onAnswer(answer);
  }

  function wake() {
    resting = false;
    if (wanted && !document.hidden) load();
  }

  document.addEventListener("visibilitychange", wake);
  return ({ book, method, confidence }) => {
    const previous = query;
    [query, wanted] = [`${new URLSearchParams({ book, method, confidence })}`, true];
    if (query !== previous) {
      onAnswer(null);
      load();
    } else if (!resting) wake();
  };
}
