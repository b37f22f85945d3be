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
