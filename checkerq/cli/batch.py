"""`checkerq submit --each`: one submission for each owner in a folder, if the work has changed."""

import hashlib
import json
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from msgspec import Struct
from msgspec.structs import asdict

from checkerq.cli.class_folder import Entry
from checkerq.cli.output import print_json, say, show_progress, table, warn
from checkerq.cli.trees import read_tree, readable
from checkerq.client import Client, ClientError, Mark, Refused, Unreachable
from checkerq.errors import BadSetting

Content = Callable[[dict[str, Path]], dict[str, Any]]
"""Gives the arguments of `Client.submit` for these files."""

_OUTAGES_IN_A_ROW = 2
"""One upload can fail for its own reasons. If the next fails too, the server is down."""
_REFUSALS_FOR_ALL = ("closed", "not_open", "role_required", "forbidden")


class Row(Struct, omit_defaults=True):
    """What became of one entry."""

    entry: str
    owner: str | None
    outcome: str
    """It is "sent", "unchanged", "skipped" or "failed", or in a dry run "to send"."""
    id: str | None = None
    state: str | None = None
    error: str | None = None
    left_out: dict[str, str] = {}


class Batch:
    def __init__(
        self, client: Client, queue: str, content: Content, *, again: bool, dry_run: bool
    ) -> None:
        self._client, self._queue, self._content = client, queue, content
        self._again, self._dry_run = again, dry_run
        self._outages = 0
        self._stopped_by: str | None = None
        self.rows: list[Row] = []

    def send(self, entries: Sequence[Entry]) -> None:
        latest = self._latest_marks()

        def steps() -> Iterator[tuple[int, int]]:
            for entry in entries:
                self.rows.append(self._row(entry, latest.get(entry.owner or "")))
                yield len(self.rows), len(entries)

        show_progress("Comparing" if self._dry_run else "Sending", steps())

    def wait(self) -> None:
        """Wait for every owner's grade, including those that an earlier run asked for."""
        rows = [row for row in self.rows if row.state in ("PENDING", "LEASED")]

        def steps() -> Iterator[tuple[int, int]]:
            for done, row in enumerate(rows):
                yield done, len(rows)
                row.state = self._client.wait(str(row.id)).state
            yield len(rows), len(rows)

        if rows and not self._stopped_by:
            show_progress("Grading", steps())

    def report(self, *, as_json: bool) -> None:
        """Name all that was not sent on stderr, and sum up on stdout."""
        _warn_about(self.rows)
        if as_json:
            print_json(self.rows)
            return
        if planned := [asdict(row) for row in self.rows if row.outcome == "to send"]:
            table(planned, ["owner", "entry"], as_json=False)
        counts = Counter(row.outcome for row in self.rows)
        done = f"Would send {len(planned)}" if self._dry_run else f"Sent {counts['sent']}"
        say(f"{done}, {counts['unchanged']} unchanged, {counts['failed']} failed.")

    def _latest_marks(self) -> dict[str, Mark]:
        try:
            # A ranking is not needed, and a mistake in the queue's `rank_by` would be refused.
            found = self._client.marks(self._queue, pick="latest", use_rank_by=False)
        except Refused as refusal:
            if refusal.status != 404:
                raise
            return {}
        return {mark.owner: mark for mark in found}

    def _row(self, entry: Entry, latest: Mark | None) -> Row:
        name = readable(entry.path.name)
        if entry.owner is None and entry.problem is None:
            return Row(name, None, "skipped")
        row = Row(name, entry.owner, "failed", error=entry.problem or self._stopped_by)
        if row.error:
            return row
        try:
            self._send(entry, latest, row)
        except OSError as error:
            row.error = readable(f"{error.filename} cannot be read: {error.strerror}.")
        except (BadSetting, ClientError) as error:
            row.error = str(error)
            self._outages += isinstance(error, Unreachable)
            for_all = isinstance(error, Refused) and error.code in _REFUSALS_FOR_ALL
            if for_all or self._outages == _OUTAGES_IN_A_ROW:
                self._stopped_by = row.error
        return row

    def _send(self, entry: Entry, latest: Mark | None, row: Row) -> None:
        files, row.left_out = read_tree(entry.path).sendable()
        content = self._content(files)
        revision = _revision(content)
        if latest and latest.revision == revision and _stands(latest) and not self._again:
            row.outcome, row.id, row.state = "unchanged", latest.id, latest.state
        elif self._dry_run:
            row.outcome = "to send"
        else:
            # Two runs at once make one submission. A return to earlier work makes a new one.
            follows = latest and (latest.id, latest.submissions)
            key = _digest([entry.owner, revision, follows])
            sent = self._client.submit(
                self._queue, owner=entry.owner, revision=revision, idempotency_key=key, **content
            )
            row.outcome, row.id, row.state, self._outages = "sent", sent.id, sent.state, 0


def _stands(mark: Mark) -> bool:
    """Whether it has its grade or can still get one, if need be by a regrade."""
    withdrawn = mark.reason in ("cancelled", "superseded")
    return mark.state == "SUCCESS" or not (withdrawn or mark.removed)


def _revision(content: Mapping[str, Any]) -> str:
    """A digest of what is graded. It is the same after the folder is copied to or from macOS."""
    files = []
    for name, path in content.get("files", {}).items():
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        files.append((unicodedata.normalize("NFC", name), digest))
    return _digest(
        [content["type"].lower(), content["payload"], content["requires"], sorted(files)]
    )


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def _warn_about(rows: Sequence[Row]) -> None:
    failed = defaultdict(list)
    for row in rows:
        for name, why in row.left_out.items():
            warn(f"Left out {row.entry}/{name}: {why}.")
        if row.error:
            failed[row.error].append(row.entry)
    if skipped := [row.entry for row in rows if row.outcome == "skipped"]:
        warn(f"Skipped, as nobody's work: {', '.join(skipped)}")
    if ungraded := [row.entry for row in rows if row.state in ("ERROR", "EXPIRED")]:
        warn(f"Ended without a grade: {', '.join(ungraded)}")
        warn("  `checkerq submission regrade` runs them again.")
    for error, names in failed.items():
        warn(f"Not sent: {', '.join(names)}")
        warn(f"  {error}")
