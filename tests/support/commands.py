"""`checkerq` commands run in this process, which is quicker than starting one."""

import os
import re

from click.testing import CliRunner

from checkerq.cli import main


class Commands:
    def __init__(self, url, **env):
        own = [name for name in os.environ if re.search(r"^CHECKERQ_|(?i:_proxy$)", name)]
        self._runner = CliRunner(env={**dict.fromkeys(own), "CHECKERQ_URL": url, **env})

    def run(self, *arguments, stdin=None):
        return self._runner.invoke(main, list(map(str, arguments)), stdin, catch_exceptions=False)

    def __call__(self, *arguments):
        """What a command that must succeed printed."""
        ended = self.run(*arguments)
        assert ended.exit_code == 0, ended.output
        return ended.stdout

    def refusal(self, *arguments, status=1):
        """The last line from a command that must fail."""
        ended = self.run(*arguments)
        assert (ended.exit_code, ended.stdout) == (status, ""), ended.output
        return ended.stderr.splitlines()[-1]
