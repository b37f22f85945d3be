import pytest

from checkerq.worker import toolchains
from tests.support.graders import tree


@pytest.mark.parametrize(
    ("home", "library", "shown"),
    [
        ("jdk", "lib", True),
        ("go", "pkg", True),
        (".local", "lib", False),
        ("course", "cases", False),
    ],
)
def test_a_compilers_folder_is_shown_only_if_it_is_its_own(
    tmp_path, monkeypatch, home, library, shown
):
    folder = tree(tmp_path / home, {"bin/compiler": "#!/bin/sh", f"{library}/file": ""})
    monkeypatch.setenv("PATH", search_path := str(folder / "bin"))
    found = toolchains.find(["compiler"], [])
    assert (folder in found.paths, found.has("compiler", search_path)) == (shown, shown)
