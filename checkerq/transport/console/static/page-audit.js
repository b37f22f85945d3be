// The audit trail, the newest record first.

import { get } from "./api.js";
import { h } from "./dom.js";
import { moment } from "./format.js";
import { address, aside, heading, link, note, section, table } from "./parts.js";

export async function auditPage({ project, marker }) {
  const page = await get("admin/v1/audit", { project, marker });
  const filter = ({ project }) =>
    project ? link(address("audit", { project }), project) : aside("The server");
  const rows = table(page.records, (record) => `${record.at} ${record.action}`, [
    ["Action", (record) => h("code", {}, record.action), "name unbroken"],
    ["When", (record) => moment(record.at), "time unbroken"],
    ["Who", who],
    ["Project", filter, "wide"],
    ["Details", (record) => details(record.details), "wide"],
  ]);
  const pages = [
    marker && link(address("audit", { project }), "Newest"),
    page.marker && link(address("audit", { project, marker: page.marker }), "Older"),
  ];
  const content = [
    heading("Audit trail"),
    section(
      project ? `Changes in ${project}` : "All changes",
      [page.records.length ? rows : note("Nothing is recorded."), h("div", { class: "pages" }, pages)],
      project && link(address("audit"), "All projects"),
    ),
  ];
  return { title: "Audit trail", content, slow: true };
}

const who = ({ account, address }) => [account ?? "Anyone", address && h("div", {}, aside(address))];

function details({ changes, ...others }) {
  const text = (value) => (typeof value === "string" ? value : JSON.stringify(value));
  const changed = typeof changes === "string" ? { changes } : changes;
  return [...Object.entries(others), ...Object.entries(changed ?? {})].map(([name, value]) =>
    h("div", {}, aside(`${name} `), value === null ? "default" : text(value)),
  );
}
