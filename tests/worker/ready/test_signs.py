"""What a suite's output must say before the learner is blamed for a missing report."""

from pathlib import Path

import pytest

from checkerq.worker.ready import signs

SUBMITTED = [Path("calc.py"), Path("shop/__init__.py"), Path("src/Stack.java")]
IN_TESTS = 'Traceback:\n  File "run.py", line 3, in <module>\n    check("s3cret")\n'
IN_ANSWER = IN_TESTS + '  File "/source/calc.py", line 1\n    def (:\n        ^\n'
JAVAC = "StackTest.java:4: error: cannot find symbol\n  s.pop(s3cret);\n  symbol:   method pop()\n"


@pytest.mark.parametrize(
    ("output", "last"),
    [
        (IN_ANSWER + "SyntaxError: invalid syntax\n", "SyntaxError: invalid syntax"),
        (IN_ANSWER + "KeyError: 's3cret'\n", "KeyError"),
        (IN_TESTS + "ImportError: cannot import name 'add' from 'calc' (/x)", "'add' from 'calc'"),
        (IN_TESTS + "AttributeError: module 'calc' has no attribute 'add'", "no attribute 'add'"),
        (JAVAC + "  location: variable s of type Stack<String>\n", "of type Stack"),
    ],
)
def test_the_learner_is_told_the_error_and_nothing_of_the_tests(output, last):
    lines = signs.of_mistake(output, SUBMITTED)
    assert lines[-1].endswith(last)
    assert "s3cret" not in str(lines)


@pytest.mark.parametrize(
    "output",
    [
        IN_TESTS + '  File "/usr/lib/python3.11/json/__init__.py", line 9\nTypeError: no',
        IN_TESTS + "ImportError: cannot import name 'weight' from 'helpers'",
        JAVAC + "  location: class StackTest\n",
    ],
)
def test_a_fault_in_the_tests_is_no_sign(output):
    assert signs.of_mistake(output, SUBMITTED) == []


def step(place, line, error):
    first = "tests/test_a.py:1: in <module>\n    pass\n"
    return f"{first}{place}:2: in <module>\n    {line}\nE   {error}"


@pytest.mark.parametrize(
    ("place", "line", "error", "is_answers"),
    [
        ("calc.py", "1 / 0", "ZeroDivisionError: division by zero", True),
        ("tests/util.py", "import_all()", "ImportError: no name 'add' from 'calc'", True),
        ("tests/util.py", "load()", "SyntaxError: it cannot contain null bytes", True),
        ("tests/util.py", "s.pop()", "AttributeError: 'Stack' object has no attribute", True),
        ("tests/util.py", "Stack(1)", "TypeError: Stack.__init__() takes 1 argument", True),
        ("tests/util.py", "calc.add(math.sq(4))", "AttributeError: module 'math' has no", False),
        ("tests/util.py", "calc.add(range('3'))", "TypeError: 'str' object cannot be", False),
        ("tests/util.py", "import calc, nompy", "ImportError: No module named 'nompy'", False),
        ("tests/util.py", "class A(m.Base):", "AttributeError: module 'calc' has no 'Base'", True),
        ("tests/util.py", "ONE = calc.Stack(1)", "TypeError: Stack() takes no arguments", True),
        ("tests/util.py", "load(NAME)", "FileNotFoundError: No such file: '/a/calc.py'", True),
        ("tests/util.py", "def check(calc)", "SyntaxError: expected ':'", False),
        ("tests/util.py", "from calc import (a", "SyntaxError: '(' was never closed", False),
        ("tests/util.py", "open('calc.txt')", "FileNotFoundError: No such file: 'calc.txt'", False),
        ("tests/util.py", "calc.add(misspelled)", "NameError: name 'misspelled' is not", False),
        ("tests/calc.py", "1 / 0", "ZeroDivisionError: division by zero", False),
        ("/usr/lib/python3.11/calc.py", "1 / 0", "ZeroDivisionError: division by zero", False),
    ],
)
def test_tests_that_do_not_load_are_blamed_on_the_answer_only_if_it_took_part(
    tmp_path, place, line, error, is_answers
):
    own = [Path("tests", name) for name in ("test_a.py", "util.py", "calc.py")]
    (tmp_path / "calc.py").write_text("class Stack: pass\ndef add(): pass\n\0")
    traceback = step(place, line, error)
    assert signs.answer_stopped_loading(traceback, tmp_path, SUBMITTED, own=own) is is_answers
