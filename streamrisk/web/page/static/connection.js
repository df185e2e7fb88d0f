// Talking to the monitor: the stream of pushes, and single requests.

// The server sends a pulse every two seconds. A cable that is pulled closes nothing, so silence is the signal.
const SILENCE_MS = 8000;
const RETRY_MS = 1000;
const REQUEST_MS = 30000;

/**
 * Follows the monitor for as long as the page is open. `onLost` gets the time of the last sign of life.
 * Returns a function that takes the selection whose book is to be pushed from then on.
 */
export function follow({ onOverview, onBook, onPulse, onLost }) {
  let source, timer;
  let query = "";
  let lastHeard = Date.now();

  function after(delay, action) {
    clearTimeout(timer);
    timer = setTimeout(action, delay);
  }

  function giveUp() {
    source.close();
    after(RETRY_MS, connect);
    onLost(lastHeard);
  }

  const heard = (handle) => (event) => {
    lastHeard = Date.now();
    after(SILENCE_MS, giveUp);
    handle(JSON.parse(event.data));
  };

  function connect() {
    source?.close();
    source = new EventSource(`page/events?${query}`);
    source.addEventListener("board", heard(onOverview));
    source.addEventListener("book", heard(onBook));
    source.addEventListener("pulse", heard(onPulse));
    source.addEventListener("error", giveUp);
    after(SILENCE_MS, giveUp);
  }

  connect();
  return (selection) => {
    if (query === `${new URLSearchParams(selection)}`) return;
    query = `${new URLSearchParams(selection)}`;
    connect();
  };
}

/** GET, or POST with a `body`. A failure throws an error with the server's message and `status`. */
export async function request(path, body, token) {
  const options = {
    signal: AbortSignal.timeout(REQUEST_MS),
    headers: token ? { Authorization: `Bearer ${token}` } : {},
  };
  if (body) Object.assign(options, { method: "POST", body: JSON.stringify(body) });
  let response, content;
  try {
    response = await fetch(path, options);
    content = await response.json();
  } catch {
    throw new Error("The monitor did not answer. Try again.");
  }
  if (!response.ok) throw Object.assign(new Error(content.error), { status: response.status });
  return content;
}
