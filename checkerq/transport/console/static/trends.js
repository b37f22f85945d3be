// What this tab has seen of each queue. The server keeps totals, not history.

const KEPT = 600;
const RATE_OVER = 60;
const SHORTEST_SPAN = 2;
const samples = new Map();

export function record(queues) {
  const at = Date.now() / 1000;
  for (const { name, pending, leased, submitted, error } of queues) {
    if (error) continue;
    let kept = (samples.get(name) ?? []).filter((sample) => sample.at > at - KEPT);
    // A total that fell means that the queue was deleted and made again.
    if (kept.at(-1)?.submitted > submitted) kept = [];
    kept.push({ at, pending, submitted, finished: submitted - pending - leased });
    kept.at(-1).throughput = throughput(kept);
    samples.set(name, kept);
  }
}

function throughput(kept) {
  const last = kept.at(-1);
  const first = kept.findLast((sample) => sample.at <= last.at - RATE_OVER) ?? kept[0];
  const span = last.at - first.at;
  return span < SHORTEST_SPAN ? null : (Math.max(0, last.finished - first.finished) / span) * 60;
}

/** Submissions finished per minute, or null until there are two samples to compare. */
export const throughputOf = (name) => samples.get(name)?.at(-1).throughput ?? null;

/** [time, value] pairs of "pending" or "throughput". */
export function series(name, field) {
  const points = (samples.get(name) ?? []).map((sample) => [sample.at, sample[field]]);
  return points.filter(([, value]) => value !== null);
}
