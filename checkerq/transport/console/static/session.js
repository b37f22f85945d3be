// Who is signed in, and what to offer them. The server decides what is allowed.

import { call, get, key, optional } from "./api.js";

const ROLES = {
  change: ["admin", "member"],
  listSubmissions: ["admin", "member", "reader", "producer"],
  listCheckers: ["admin", "member", "reader", "checker"],
  listDeliveries: ["admin", "member", "reader"],
  pickProject: ["admin"],
};

export const session = { project: null, roles: [], operator: false };

export const may = (action) => ROLES[action].some((role) => session.roles.includes(role));

export async function connect() {
  if (!key.get()) {
    // The first call omits the browser's credentials, because with them a 401 would open the
    // browser's own login prompt. The next call includes them, because a front proxy needs them.
    await call("GET", "checker/v1/project", { credentials: "omit" }).catch((error) => {
      if (error.code === "credentials_required") throw error;
    });
  }
  const { name, roles } = await get("checker/v1/project");
  const operator = roles.includes("admin") && Boolean(await optional(get("admin/v1")));
  Object.assign(session, { project: name, roles, operator });
}

export function disconnect() {
  key.forget();
  Object.assign(session, { project: null, roles: [], operator: false });
}
