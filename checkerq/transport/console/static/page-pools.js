// Storage pools, for operators.

import { drain } from "./actions.js";
import { get, optional } from "./api.js";
import { h } from "./dom.js";
import { number } from "./format.js";
import { aside, badge, callout, heading, section, table } from "./parts.js";

export async function poolsPage() {
  const [{ catalog_reachable, ...health }, registered] = await Promise.all([
    get("v2/health"),
    optional(listPools()),
  ]);
  const pools = await Promise.all(
    Object.entries(health).map(async ([name, report]) => ({
      ...registered?.find((pool) => pool.name === name),
      ...report,
      name,
      occupancy: await optional(get(`admin/v1/pool/${encodeURIComponent(name)}/drain`)),
    })),
  );
  const content = [
    heading("Pools"),
    !catalog_reachable &&
      callout("catalogue", "bad", "The catalogue does not answer", "Check the server's own store."),
    section("All pools", listing(pools)),
  ];
  return { title: "Pools", content, slow: !pools.some((pool) => pool.occupancy?.moving) };
}

async function listPools() {
  const all = [];
  for (;;) {
    const { pools } = await get("v2/pools", { marker: all.at(-1)?.name });
    if (!pools.length) return all;
    all.push(...pools);
  }
}

function state(pool) {
  if (!pool.storage_reachable) return badge("bad", "Unreachable");
  if (pool.full) return badge("bad", "Full");
  const failing = Object.values(pool.operation_status).some((probe) => !probe.succeeded);
  if (failing) return badge("bad", "Failing");
  return pool.occupancy?.moving ? badge("busy", "Moving queues") : badge("good", "Healthy");
}

function listing(pools) {
  const names = pools.map((pool) => pool.name);
  const about = (pool) =>
    [
      pool.name === "default" ? "The server's own store" : pool.uri,
      pool.warnings,
      pool.occupancy?.error,
    ]
      .flat()
      .filter(Boolean)
      .map((line) => h("div", {}, aside(line)));
  const write = ({ operation_status }) => {
    const probe = operation_status?.post_messages;
    return probe ? `${(probe.seconds * 1000).toFixed(1)} ms` : "–";
  };
  const known = (value) => (value === undefined ? "–" : number(value));
  const others = (pool) => names.filter((name) => name !== pool.name);
  return table(pools, (pool) => pool.name, [
    ["Pool", (pool) => [pool.name, about(pool)], "name"],
    ["Health", state],
    ["Weight", (pool) => known(pool.weight), "number"],
    ["Queues", (pool) => known(pool.occupancy?.queues), "number"],
    ["Messages", (pool) => known(pool.message_volume?.total), "number"],
    ["Test write", write, "number"],
    pools.length > 1 && ["Action", (pool) => drain(pool.name, others(pool)), "action"],
  ]);
}
