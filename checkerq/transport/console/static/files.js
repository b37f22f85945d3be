// A submission's files. Those that are text are also shown in place.

import { url } from "./api.js";
import { h } from "./dom.js";
import { count, number } from "./format.js";
import { aside, link } from "./parts.js";

const SHOWN_BYTES = 100_000;
const OPEN_AT_FIRST = 5;
const PATIENCE = 10_000;

// Files never change, so each is read once. Both maps hold only the submission that is on screen.
const texts = new Map();
const chosen = new Map();
let current;

/** `field` is "files", "result_files" or "private_files". */
export async function fileList(submission, field) {
  if (current !== submission.id) {
    current = submission.id;
    texts.clear();
    chosen.clear();
  }
  async function each(file, index) {
    const key = `${field} ${file.name}`;
    const open = file.size > 0 && (chosen.get(key) ?? index < OPEN_AT_FIRST);
    const content = open ? await contentOf(file) : texts.get(file.sha256);
    function onclick() {
      chosen.set(key, !open);
      dispatchEvent(new Event("stale"));
    }
    const verb = open ? "Hide" : "Show";
    const toggle = { type: "button", onclick, "aria-label": `${verb} ${file.name}` };
    return h(
      "li",
      { "data-key": file.name },
      h(
        "div",
        {},
        h("span", {}, link(file.url, file.name), " ", aside(count(file.size, "byte"))),
        content?.binary ? aside("Not text") : file.size > 0 && h("button", toggle, verb),
      ),
      open && shown(file, content),
    );
  }
  const files = submission[field];
  return files && h("ul", { class: "files" }, await Promise.all(files.map(each)));
}

function shown(file, { text, binary }) {
  if (binary) return null;
  if (text === undefined) return aside("It could not be read just now.");
  return [
    h("pre", { tabindex: 0, role: "group", "aria-label": file.name }, text),
    file.size > SHOWN_BYTES && aside(`The first ${number(SHOWN_BYTES)} bytes are shown.`),
  ];
}

async function contentOf(file) {
  if (texts.has(file.sha256)) return texts.get(file.sha256);
  try {
    const content = decoded(await start(file));
    texts.set(file.sha256, content);
    return content;
  } catch {
    return {};
  }
}

/** Reads no more than is shown, because a file may hold gigabytes. */
async function start(file) {
  // The link names the server's public address, and the page may reach only its own origin.
  const path = file.url.slice(file.url.lastIndexOf("checker/v1/file/"));
  const reply = await fetch(url(path), { cache: "no-store", signal: AbortSignal.timeout(PATIENCE) });
  if (!reply.ok) throw new Error(`The server answered with status ${reply.status}.`);
  const reader = reply.body.getReader();
  const bytes = new Uint8Array(Math.min(file.size, SHOWN_BYTES));
  for (let filled = 0; filled < bytes.length; ) {
    const { value, done } = await reader.read();
    if (done) throw new Error("The file was cut off.");
    bytes.set(value.subarray(0, bytes.length - filled), filled);
    filled += value.length;
  }
  await reader.cancel();
  return bytes;
}

function decoded(bytes) {
  // Some programs on Windows write UTF-16, and then they start with a byte order mark.
  const encoding = { "255,254": "utf-16le", "254,255": "utf-16be" }[bytes.subarray(0, 2).join()];
  // With `stream`, a character that was cut in two at the end is dropped.
  const text = new TextDecoder(encoding ?? "utf-8").decode(bytes, { stream: true });
  // A few bad bytes are allowed, for an accent in another encoding.
  const bad = text.split("\ufffd").length - 1;
  return text.includes("\0") || bad > 2 + text.length / 10 ? { binary: true } : { text };
}
