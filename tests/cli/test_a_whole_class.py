"""From a folder of 200 learners to a spreadsheet, with the commands that an instructor types."""

import asyncio
import csv
import io
import socket
import time
import unicodedata
import zipfile

import pytest
import uvicorn

from tests.support.calls import ok
from tests.support.commands import Commands

QUEUE = "cs101/hw 1"
DAY = 86_400
NAMES = ["Zoë Müller", "José Núñez", "李雷", "O'Neil, Pat", "ada", "Ωμέγα", "a.b@uni.example"]
OWNERS = ["=1+1", *(f"{NAMES[n % len(NAMES)]} {n}" for n in range(1, 200))]
EARLY, LATE, CRASHES, UNDONE = OWNERS[:30], OWNERS[10:20], OWNERS[21], OWNERS[25]


@pytest.fixture
async def checkerq(api):
    """Runs commands against the application of `api`, so that the test can move its clock."""
    options = {"lifespan": "off", "log_config": None, "ws": "none", "interface": "asgi3"}
    server = uvicorn.Server(uvicorn.Config(api.node, **options))
    with socket.socket(proto=socket.IPPROTO_TCP) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.listen()
        commands = Commands(f"http://127.0.0.1:{listener.getsockname()[1]}")
        serving = asyncio.create_task(server.serve([listener]))

        async def run(*arguments):
            ended = await asyncio.to_thread(commands.run, *arguments)
            assert ended.exit_code == 0, ended.output
            return ended

        yield run
        server.should_exit = True
        await serving


def hand_in(folder, owner, answer):
    """Every third name is written as macOS does, and every fifth learner sends an archive."""
    number = OWNERS.index(owner)
    name = unicodedata.normalize("NFC" if number % 3 else "NFD", owner)
    if number % 5 == 0:
        with zipfile.ZipFile(folder / f"{name}.zip", "w") as archive:
            archive.writestr(zipfile.ZipInfo("src/answer.txt"), str(answer))
        return
    for path, text in {"src/answer.txt": str(answer), ".git/HEAD": "junk"}.items():
        (folder / name / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / name / path).write_text(text)


async def grade(api, bonus=0):
    """The score is the number in the learner's file."""

    async def one(submission):
        (file,) = submission["files"]
        content = (await api.get(file["url"])).content
        if file["name"] != "src/answer.txt":
            content = zipfile.ZipFile(io.BytesIO(content)).read("src/answer.txt")
        result = {"state": "ERROR", "result": {}}
        if content != b"crash":
            result = {"state": "SUCCESS", "result": {"score": int(content) + bonus}}
        ok(await api.patch(submission["url"], json=result), 204)

    lease = f"/checker/v1/queue/{QUEUE}/lease"
    while (reply := await api.post(lease, json={"count": 20})).status_code != 204:
        await asyncio.gather(*map(one, ok(reply, 201)["submissions"]))


@pytest.mark.slow
async def test_a_class_gets_the_right_marks_through_a_regrade_and_the_end_of_retention(
    api, clock, checkerq, tmp_path
):
    async def send():
        clock.advance(3600)
        return (await checkerq("submit", QUEUE, "--each", folder)).stdout

    async def sheet(*options):
        ended = await checkerq("marks", QUEUE, "--csv", *options)
        rows = csv.DictReader(io.StringIO(ended.stdout_bytes.decode("utf-8-sig"), newline=""))
        return [
            [r[c] for c in ("owner", "score", "state", "submitted", "submissions")] for r in rows
        ]

    def expected(answers, times, counts):
        return [
            [
                "'=1+1" if owner == "=1+1" else owner,
                *(("", "ERROR") if owner == CRASHES else (str(answers[owner]), "SUCCESS")),
                time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime((first_times | times)[owner])),
                str(counts.get(owner, 1)),
            ]
            for owner in sorted(OWNERS)
        ]

    (folder := tmp_path / "class").mkdir()
    first = {owner: number - 3 for number, owner in enumerate(OWNERS)}
    first_times = {}
    for owners, said in [(EARLY, "30, 0 unchanged"), (OWNERS[30:], "170, 30 unchanged")]:
        for owner in owners:
            hand_in(folder, owner, "crash" if owner == CRASHES else first[owner])
        assert await send() == f"Sent {said}, 0 failed.\n"
        first_times |= dict.fromkeys(owners, clock.now)
    deadline = clock.now + 60
    assert "Not graded: 200 of 200" in (await checkerq("marks", QUEUE)).stderr
    await grade(api)

    # Half of the late work is better and half is worse. One learner goes back to the first answer.
    second = {owner: first[owner] + (-5, 5)[n % 2] for n, owner in enumerate(LATE)}
    for owner, answer in (second | {UNDONE: 0}).items():
        hand_in(folder, owner, answer)
    assert await send() == "Sent 11, 189 unchanged, 0 failed.\n"
    times = dict.fromkeys(LATE, clock.now)
    hand_in(folder, UNDONE, first[UNDONE])
    assert await send() == "Sent 1, 199 unchanged, 0 failed.\n"
    times[UNDONE] = clock.now

    # The grader is corrected while the late work waits, so the regrades are made after it.
    # It gives one more point, and only the early work is regraded.
    clock.advance(3600)
    regrade = (
        "submission",
        "regrade",
        QUEUE,
        "--original-times",
        "--until",
        first_times[UNDONE] + 60,
    )
    assert (await checkerq(*regrade, "--yes")).stdout == "Queued 30 for regrading.\n"
    await grade(api, bonus=1)
    assert (await checkerq(*regrade, "--dry-run")).stdout.startswith("Would regrade 30 ")

    first |= {owner: first[owner] + 1 for owner in EARLY}
    second = {owner: answer + 1 for owner, answer in second.items()}
    counts = dict.fromkeys(LATE, 2) | {UNDONE: 3}
    latest = expected(first | second, times, counts)
    assert latest[0][:2] == ["'=1+1", "-2"]
    assert await sheet() == latest

    clock.advance(8 * DAY)
    await api.node.store.sweep()
    assert (await checkerq("submission", "list", QUEUE, "--json")).stdout == "[]\n"
    assert await sheet() == latest
    assert await sheet("--until", deadline) == expected(first, {}, {})
    better = {owner: answer for owner, answer in second.items() if answer > first[owner]}
    best = expected(first | better, {owner: times[owner] for owner in better}, counts)
    assert await sheet("--pick", "best") == best

    # A copy of the folder with the other composition is no change. Only the work that has no
    # grade, and can no longer be regraded, is sent again.
    for entry in list(folder.iterdir()):
        entry.rename(folder / unicodedata.normalize("NFC", entry.name))
    assert await send() == "Sent 1, 199 unchanged, 0 failed.\n"
