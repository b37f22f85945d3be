"""Builds an xqueue-watcher's handlers, and prints the first reply that they give."""

import importlib
import inspect
import json
import os
import sys
from typing import Any


def build(entry: dict[str, Any]) -> Any:
    module, _, name = entry["HANDLER"].rpartition(".")
    handler, arguments = getattr(importlib.import_module(module), name), entry["KWARGS"]
    if jail := entry["CODEJAIL"]:
        # The sandbox takes the place of codejail's other user, which would need sudo.
        jail_code = importlib.import_module("codejail.jail_code")
        jail_code.configure(jail["name"], jail["bin_path"])
        for limit, value in jail.get("limits", {}).items():
            jail_code.set_limit(limit, value)
        arguments["codejail_python"] = jail["name"]
    return handler(**arguments) if arguments or inspect.isclass(handler) else handler


def main() -> None:
    given = json.load(sys.stdin)
    with os.fdopen(os.dup(1), "w") as replies:
        # What a handler prints must not mix with its reply.
        os.dup2(2, 1)
        handlers = [build(entry) for entry in given["handlers"]]
        if given["content"]:
            given_replies = [handler(given["content"]) for handler in handlers]
            json.dump(next(filter(None, given_replies), None), replies)
    sys.stdout.flush()
    os._exit(0)


if __name__ == "__main__":
    main()
