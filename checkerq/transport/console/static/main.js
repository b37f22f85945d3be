// Shows the page that the address names, and refreshes it regularly.

import { chosenProject, key } from "./api.js";
import { h, show } from "./dom.js";
import { masthead } from "./masthead.js";
import { accountsPage } from "./page-accounts.js";
import { attentionPage } from "./page-attention.js";
import { auditPage } from "./page-audit.js";
import { checkersPage } from "./page-checkers.js";
import { failuresPage } from "./page-failures.js";
import { marksPage } from "./page-marks.js";
import { poolsPage } from "./page-pools.js";
import { projectPage, projectsPage } from "./page-projects.js";
import { queuePage } from "./page-queue.js";
import { queuesPage } from "./page-queues.js";
import { quotasPage } from "./page-quotas.js";
import { signInPage } from "./page-sign-in.js";
import { submissionPage } from "./page-submission.js";
import { address, heading, link } from "./parts.js";
import { connect, disconnect, readProjects, session } from "./session.js";

const PAGES = new Map([
  ["queues", queuesPage],
  ["queue", queuePage],
  ["marks", marksPage],
  ["submission", submissionPage],
  ["checkers", checkersPage],
  ["failures", failuresPage],
  ["attention", attentionPage],
  ["projects", projectsPage],
  ["project", projectPage],
  ["accounts", accountsPage],
  ["quotas", quotasPage],
  ["pools", poolsPage],
  ["audit", auditPage],
]);
const [OFTEN, SELDOM] = [3000, 15_000];

const element = (id) => document.getElementById(id);
let timer, shown, shownAt;
let latest = 0;

async function refresh() {
  clearTimeout(timer);
  const turn = ++latest;
  const [, named, search] = location.hash.match(/^#\/(\w+)\??(.*)/) ?? [];
  const query = Object.fromEntries(new URLSearchParams(search));
  const pageName = () => (PAGES.has(named) ? named : firstPage());

  let page, error;
  try {
    if (!session.project) await connect();
    [page] = await Promise.all([PAGES.get(pageName())(query), readProjects()]);
  } catch (caught) {
    error = caught;
  }
  if (turn !== latest) return;
  if (error?.status === 401) return askForKey(error);

  // Changing a filter or going to the next page of a list does not count as a new place, so that
  // the focus stays on the control that was used.
  const place = `${pageName()} ${query.name ?? query.id}`;
  show(element("masthead"), masthead(pageName()));
  const keep = error && shown === place;
  const since = shownAt?.toLocaleTimeString();
  show(element("trouble"), keep && `${error.message} This page is as it was at ${since}.`);
  if (page) {
    display(place, page);
    shownAt = new Date();
  } else if (!keep) {
    display(`${place} failed`, failure(error));
  }
  timer = setTimeout(() => document.hidden || refresh(), page?.slow ? SELDOM : OFTEN);
}

const firstPage = () => (session.operator && !chosenProject ? "attention" : "queues");

function display(place, { title, content }) {
  document.title = `${title} · checkerq`;
  show(element("page"), h("div", { "data-key": place }, content));
  if (shown && shown !== place) {
    element("page").focus();
    scrollTo(0, 0);
  }
  shown = place;
}

function failure(error) {
  const title = error.status === 404 ? "Not found" : "This page cannot be shown";
  // If the server refused the project, link to the console's start. Otherwise the user would have
  // no way back.
  const home = link(session.project ? address("queues") : "./", "Back to the queues");
  return { title, content: [heading(title), h("p", {}, error.message), home] };
}

function askForKey(error) {
  const problem = key.get() && error.message;
  disconnect();
  show(element("masthead"), masthead());
  show(element("trouble"));
  display("sign-in", signInPage(problem));
  element("page").querySelector("input").focus();
}

addEventListener("hashchange", refresh);
addEventListener("stale", refresh);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
refresh();
