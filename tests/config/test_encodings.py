import pytest

from checkerq import config
from checkerq.errors import BadSetting

TEXT = 'workers = 2\ndata = "données"\n\n[limits]\nmax_wait = 5\n'
BOM = "\N{ZERO WIDTH NO-BREAK SPACE}"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r\r\n"])
@pytest.mark.parametrize("mark", ["", BOM])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding, mark, newline):
    path = tmp_path / "checkerq.toml"
    path.write_bytes((mark + TEXT.replace("\n", newline)).encode(encoding))
    expected = config.Config(workers=2, data="données", limits=config.Limits(max_wait=5))
    assert config.load(path, {}, {}) == expected


def test_a_legacy_code_page_is_refused_rather_than_guessed(tmp_path):
    path = tmp_path / "checkerq.toml"
    path.write_bytes(TEXT.encode("cp1252"))
    with pytest.raises(BadSetting, match=r"line 2 is not UTF-8\. Save the file as UTF-8"):
        config.load(path, {}, {})
