import json

from tests.support.graders import tree
from tests.support.server import refusal, run

SCRIPT = """\
    #!/bin/sh
    test -e broken && echo 'no luck' >&2 && exit 3
    echo plot >$CHECKERQ_FILES/plot.txt; echo 1 >$CHECKERQ_PRIVATE
    set -- $(cat) $(find . -type f)
    printf '{"verdict": "accepted", "score": %s, "msg": "<p>%s \\\\u001b[2J</p>"}' $1 $2
"""


def test_each_answer_is_graded_and_an_error_sets_the_status(tmp_path):
    tree(tmp_path, {"g/grade.sh": SCRIPT, "one/src/a.c": "", "one/.git/HEAD": "", "broken": ""})
    ended = run("grade", "one", "broken", "--payload", 7, "--", "g/grade.sh", cwd=tmp_path)
    assert ended.returncode == 1
    assert ended.stdout.splitlines() == [
        "one: accepted, score 7",
        "    ./src/a.c \\x1b[2J",
        "broken: ERROR (crashed): The job exited with status 3. no luck",
        "    no luck",
    ]


def test_json_is_the_result_alone_and_the_rest_can_be_saved(tmp_path):
    tree(tmp_path, {"g/grade.sh": SCRIPT, "a.c": ""})
    options = ("--json", "--save", "out", "--payload", 7)
    ended = run("grade", *options, "a.c", "--", "g/grade.sh", cwd=tmp_path)
    assert (ended.returncode, json.loads(ended.stdout)["score"], ended.stderr) == (0, 7, "")
    saved = {path.name: path.read_text() for path in (tmp_path / "out/a.c").iterdir()}
    assert (saved["plot.txt"], saved["private.json"]) == ("plot\n", "1")


def test_it_needs_one_grader(tmp_path):
    assert "--junit needs -- COMMAND" in refusal(run("grade", "--junit", tmp_path))
