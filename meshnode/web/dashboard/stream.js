// Follows the node's event stream, and resumes it where it broke off.

import { request, SignInError } from "./api.js";

const PAUSES_MS = [250, 500, 1000, 2000, 4000];
const SILENCE_MS = 40_000; // a quiet stream still speaks every 15 seconds

let lastId = null;
let following = new AbortController();

/** `onState` hears "live", "away" and "ended". `onEvents` hears that something has happened. */
export async function follow(onState, onEvents) {
  stop();
  const { signal } = (following = new AbortController());
  for (let failures = 0; !signal.aborted; failures++) {
    try {
      await read(signal, onEvents, () => {
        failures = 0;
        onState("live");
      });
    } catch (error) {
      if (signal.aborted) return;
      if (error instanceof SignInError) return onState("ended");
      if (error.status === 409) lastId = null; // the node has been restored from a backup
      else onState("away");
    }
    await new Promise((resume) => setTimeout(resume, PAUSES_MS[failures] ?? PAUSES_MS.at(-1)));
  }
}

export function stop() {
  following.abort();
}

async function read(signal, onEvents, onOpen) {
  const headers = lastId ? { "Last-Event-ID": lastId } : {};
  const response = await request("events", { headers, signal });
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  onOpen();
  let unfinished = "";
  while (true) {
    const watchdog = setTimeout(() => reader.cancel(), SILENCE_MS);
    const { done, value } = await reader.read().finally(() => clearTimeout(watchdog));
    if (done) return;
    const frames = (unfinished + value).split("\n\n");
    unfinished = frames.pop();
    lastId = frames.at(-1)?.match(/^id: (.+)$/m)?.[1] ?? lastId;
    if (frames.some((frame) => /^data: /m.test(frame))) onEvents();
  }
}
