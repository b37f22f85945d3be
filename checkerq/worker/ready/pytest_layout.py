"""What a pytest suite holds and what it expects of an answer, found without running it."""

import ast
import math
import os
import re
import sys
from collections.abc import Collection, Iterator
from fnmatch import fnmatch
from importlib.util import find_spec
from pathlib import Path

from checkerq.worker.faults import WorkerFault

SETTINGS_FILES = (
    "pytest.ini",
    ".pytest.ini",
    "pytest.toml",
    "pyproject.toml",
    "tox.ini",
    "setup.cfg",
)
_NOT_COPIED = {"__pycache__", ".pytest_cache", ".git", "node_modules"}


class Suite:
    def __init__(self, folder: Path, answer_files: Collection[str] = ()) -> None:
        self.folder, self.files = folder, sorted(_files_in(folder))
        # A suite in a folder of this name expects the answer in the folder above.
        self.place = Path(folder.name if folder.name in ("test", "tests") else "")
        self.answers_own = {
            file for file in self.files if {str(file), str(self.place / file)} & {*answer_files}
        }
        """Stubs or solutions, which are left out because the answer has these files."""
        self._trees: dict[Path, ast.Module] = {}
        errors: dict[Path, Exception] = {}
        for file in (file for file in self.files if file.suffix == ".py"):
            try:
                self._trees[file] = ast.parse((folder / file).read_bytes(), file)
            except (SyntaxError, ValueError) as error:
                self._trees[file], errors[file] = ast.Module([], []), error
        for file, failure in errors.items():
            if self._is_loaded(file):
                raise WorkerFault(f"The suite has a syntax error: {failure}.")
        self._imports = {name for tree in self._trees.values() for name in _imports(tree)}

    def paths(self) -> list[Path]:
        """Where its files are, without links that lead nowhere, such as an editor's locks."""
        return [path for file in self.files if (path := self.folder / file).exists()]

    def missing_modules(self) -> list[str]:
        """What the tests import that is neither installed nor theirs, so the answer must be it."""
        own = {
            part.removesuffix(".py") for file in self._trees for part in (self.place / file).parts
        }
        unknown = self._top_imports() - own - sys.stdlib_module_names
        return sorted(name for name in unknown if not find_spec(name))

    def scripts(self) -> list[str]:
        """Python files that the tests name and do not have, such as one that they run."""
        nodes = (node for tree in self._trees.values() for node in ast.walk(tree))
        texts = {str(node.value) for node in nodes if isinstance(node, ast.Constant)}
        named = {Path(text).name for text in texts if re.fullmatch(r"[\w./-]*\w\.py", text)}
        return sorted(named - {file.name for file in self.files})

    def stubs(self) -> list[str]:
        """If the suite lacks nothing, the modules of its own that it imports are the answer's."""
        if self.missing_modules() or self.scripts():
            return []
        imported = self._top_imports() - {"conftest"}
        files = [file for file in self._trees if len(file.parts) == 1 and not is_test_file(file)]
        return [file.name for file in files if file.stem in imported]

    def expected(self) -> list[str]:
        """The files that an answer seems to need."""
        missing = self.missing_modules()
        modules = [
            f"{name.replace('.', '/')}.py"
            for name in sorted(self._imports)
            if name.partition(".")[0] in missing
            and not any(other.startswith(f"{name}.") for other in self._imports)
        ]
        return modules or self.scripts() or self.stubs()

    def tests_in(self, top: str) -> Iterator[tuple[str, bool]]:
        """The tests of a file or folder that did not load, and whether each is marked as hidden."""
        for file, tree in self._trees.items():
            placed = self.place / file
            if is_test_file(file) and placed.is_relative_to(top.partition("::")[0]):
                yield from _tests(tree.body, placed.as_posix(), _has_mark(tree.body))

    def _is_loaded(self, file: Path) -> bool:
        """A file that nothing imports may be a sample of broken code."""
        if is_test_file(file) or file.name == "conftest.py":
            return True
        names = {part for tree in self._trees.values() for part in _imported_names(tree)}
        beside_tests = any(is_test_file(test) for test in self._trees if test.parent == file.parent)
        can_be_found = beside_tests or file.parent.name in {"", *names}
        is_imported = can_be_found and file.stem in {"__init__", *names}
        return is_imported and file not in self.answers_own

    def _top_imports(self) -> set[str]:
        return {name.partition(".")[0] for name in self._imports}


def is_test_file(file: Path) -> bool:
    return fnmatch(file.name, "test_*.py") or fnmatch(file.name, "*_test.py")


def _files_in(folder: Path) -> Iterator[Path]:
    for top, folders, files in os.walk(folder):
        here = Path(top)
        folders[:] = [
            name
            for name in folders
            if name not in _NOT_COPIED and not (here / name / "pyvenv.cfg").exists()
        ]
        yield from ((here / name).relative_to(folder) for name in files)


def _imported_names(tree: ast.Module) -> Iterator[str]:
    """Every word of every import, including relative and optional ones."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for name in (getattr(node, "module", None), *(alias.name for alias in node.names)):
                yield from (name or "").split(".")


def _imports(node: ast.AST) -> Iterator[str]:
    match node:
        case ast.Import(names=names):
            yield from (alias.name for alias in names)
        case ast.ImportFrom(module=str(module), level=0):
            yield module
        case ast.Call(func=ast.Attribute(attr="importorskip" | "import_module")) if node.args:
            name = str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else ""
            if all(map(str.isidentifier, name.split("."))):
                yield name
        case ast.Try() | ast.If():
            pass  # Such an import is optional.
        case _:
            for child in ast.iter_child_nodes(node):
                yield from _imports(child)


def _tests(body: list[ast.stmt], prefix: str, hidden: bool) -> Iterator[tuple[str, bool]]:
    lists = {
        ast.unparse(node.targets[0]): node.value for node in body if isinstance(node, ast.Assign)
    }
    for node in body:
        if not isinstance(node, ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef):
            continue
        marks = {
            ast.unparse(mark).partition("(")[0].rpartition(".")[2] for mark in node.decorator_list
        }
        name, is_hidden = f"{prefix}::{node.name}", hidden or "hidden" in marks
        if marks & {"skip", "xfail", "fixture"}:
            continue
        if isinstance(node, ast.ClassDef):
            yield from _tests(node.body, name, is_hidden or _has_mark(node.body))
        elif node.name.startswith("test"):
            count = math.prod(_cases(mark, lists) for mark in node.decorator_list)
            yield from ((f"{name}[{n}]" if count > 1 else name, is_hidden) for n in range(count))


def _cases(mark: ast.expr, lists: dict[str, ast.expr]) -> int:
    match mark:
        case ast.Call(func=ast.Attribute(attr="parametrize"), args=[_, values, *_]):
            values = lists.get(ast.unparse(values), values)
            return len(values.elts) if isinstance(values, ast.List | ast.Tuple) else 1
    return 1


def _has_mark(body: list[ast.stmt]) -> bool:
    lines = [ast.unparse(node) for node in body if isinstance(node, ast.Assign)]
    return any(line.startswith("pytestmark") and "hidden" in line for line in lines)
