// Who is signed in, and what to offer them. The server decides what is allowed.

import { call, get, key, listAll, optional } from "./api.js";

const ROLES = {
  change: ["admin", "member"],
  listSubmissions: ["admin", "member", "reader", "producer"],
  listCheckers: ["admin", "member", "reader", "checker"],
  listDeliveries: ["admin", "member", "reader"],
  pickProject: ["admin"],
};

const MOST_PROJECTS = 5000;
const PROJECTS_KEPT_FOR = 30_000;

export const session = { project: null, roles: [], operator: false, projects: [] };
let projectsReadAt = -Infinity;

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

/** Keeps the names for the project picker up to date. Without them, the console still works. */
export async function readProjects() {
  if (!session.operator || performance.now() - projectsReadAt < PROJECTS_KEPT_FOR) return;
  projectsReadAt = performance.now();
  const query = { limit: 1000, detailed: "false" };
  session.projects = await listAll("project", { most: MOST_PROJECTS, query }).catch(
    () => session.projects,
  );
}

export function forgetProjects() {
  projectsReadAt = -Infinity;
}

export function disconnect() {
  key.forget();
  Object.assign(session, { project: null, roles: [], operator: false, projects: [] });
  forgetProjects();
}
