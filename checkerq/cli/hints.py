"""Explains an empty answer that a mistyped project may have caused."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from checkerq.cli.output import warn
from checkerq.cli.remote import Remote, segment
from checkerq.errors import Error, quoted

_NAMED = 10


def about_project(server: Remote, name: str | None = None) -> None:
    """Warn if the named project, or else the one in use, is not one that the server knows."""
    with suppress(Error):
        if hint := _project_hint(server, name):
            warn(hint)


@contextmanager
def about_submission(server: Remote, submission_id: str) -> Iterator[None]:
    """If the block finds no such submission, tell an admin which project has it."""
    try:
        yield
    except Error as error:
        if error.code == "not_found":
            with suppress(Error):
                found = server.call("GET", f"/admin/v1/submission/{segment(submission_id)}")
                warn(
                    f"It is in the project {quoted(found['project'])}. Choose that with --project."
                )
        raise


def _project_hint(server: Remote, name: str | None) -> str | None:
    try:
        if name is None:
            name = server.call("GET", "/checker/v1/project")["name"]
            if server.project not in (None, name):
                return f"This key belongs to the project {quoted(name)}, so --project is ignored."
        server.call("GET", f"/admin/v1/project/{segment(name)}", detailed=False)
    except Error as error:
        if error.code == "unknown_project":
            return str(error) if str(error).endswith("?") else f"{error}{_choices(server)}"
    return None


def _choices(server: Remote) -> str:
    found = server.call("GET", "/admin/v1/project", detailed=False, limit=_NAMED + 1)["projects"]
    names = [quoted(one["name"]) for one in found[:_NAMED]] + ["..."] * (len(found) > _NAMED)
    return f" The projects are {', '.join(names)}." if names else ""
