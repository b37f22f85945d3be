// Calls the public API. URLs are relative, so the console works under any path prefix.

const ROOT = new URL("..", import.meta.url);
const KEY = `checkerq key ${ROOT.pathname}`;
const PATIENCE = 30_000;
const QUEUES_A_PAGE = 200;

export const MOST_QUEUES = 1000;
export const chosenProject = new URLSearchParams(location.search).get("project");

export const key = {
  get: () => sessionStorage.getItem(KEY),
  set: (value) => sessionStorage.setItem(KEY, value),
  forget: () => sessionStorage.removeItem(KEY),
};

export class Refusal extends Error {
  constructor(status, { description, code, similar }) {
    super(description ?? `The server answered with status ${status}.`);
    Object.assign(this, { status, code, similar });
  }
}

export const url = (path) => new URL(path, ROOT);
export const queuePath = (name) => `checker/v1/queue/${encodeURIComponent(name)}`;
export const submissionPath = (id) => `checker/v1/submission/${encodeURIComponent(id)}`;
export const adminPath = (noun, name) => `admin/v1/${noun}/${encodeURIComponent(name)}`;

let skew = 0;

/** Unix seconds on the server's clock. */
export const now = () => (Date.now() + skew) / 1000;

async function send(method, path, { query = {}, body, credentials, patience = PATIENCE }) {
  const target = url(path);
  for (const [name, value] of Object.entries(query)) {
    if (value) target.searchParams.set(name, value);
  }
  const headers = new Headers({ Accept: "application/json" });
  if (key.get()) headers.set("Authorization", `Bearer ${key.get()}`);
  if (chosenProject) headers.set("X-Project-Id", chosenProject);
  if (body) headers.set("Content-Type", "application/json");

  const reply = await fetch(target, {
    method,
    headers,
    credentials,
    body: body && JSON.stringify(body),
    cache: "no-store",
    signal: method === "GET" ? AbortSignal.timeout(patience) : null,
  }).catch(() => {
    throw new Refusal(0, { description: "The server did not answer." });
  });
  // The Date header has whole seconds, so a small difference means nothing.
  const difference = Date.parse(reply.headers.get("Date")) - Date.now();
  skew = Math.abs(difference) > 3000 ? difference : 0;

  if (!reply.ok) throw new Refusal(reply.status, await reply.json().catch(() => ({})));
  return reply;
}

function cutOff() {
  throw new Refusal(0, { description: "The server's reply was cut off." });
}

export async function call(method, path, options = {}) {
  const text = await (await send(method, path, options)).text().catch(cutOff);
  return text ? JSON.parse(text, options.reviver) : null;
}

/** Saves a reply as a file, but only once all of it has arrived. A link could not send the key. */
export async function download(path, options, name, isWhole) {
  const content = await (await send("GET", path, options)).blob().catch(cutOff);
  if (!isWhole(await content.text())) cutOff();
  const href = URL.createObjectURL(content);
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), PATIENCE);
}

export const get = (path, query) => call("GET", path, { query });
export const post = (path, body) => call("POST", path, { body });

/** Returns null if the server refuses the request. Use it for data that a page can do without. */
export function optional(request) {
  return request.catch((error) => {
    if (error.status > 401) return null;
    throw error;
  });
}

export async function listQueues() {
  const all = [];
  while (all.length < MOST_QUEUES) {
    const query = { limit: QUEUES_A_PAGE, marker: all.at(-1)?.name };
    const { queues } = await get("checker/v1/queue", query);
    all.push(...queues);
    if (queues.length < QUEUES_A_PAGE) break;
  }
  return all;
}

/** The items of an admin listing that `fits`, until there are `most`. */
export async function listAll(noun, { most, query, fits = () => true }) {
  const all = [];
  for (let marker; all.length < most; ) {
    const page = (await get(`admin/v1/${noun}`, { ...query, marker }))[`${noun}s`];
    all.push(...page.filter(fits));
    if (page.length < query.limit) break;
    marker = page.at(-1).name;
  }
  return all.slice(0, most);
}
