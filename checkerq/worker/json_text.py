"""Reads the JSON that a grader wrote, in whichever encoding its language or shell chose."""

import json
import math
from typing import NoReturn

from checkerq.worker.faults import Ungradable


def decode(data: bytes, what: str = "The result") -> object:
    """Return None if there is nothing but white space."""
    encoding = json.detect_encoding(data)
    try:
        if not (text := data.decode(encoding).strip()):
            return None
        value = json.loads(text, parse_constant=_refuse, parse_float=_finite)
        # An escape can spell half of a character, which cannot be sent on.
        json.dumps(value, ensure_ascii=False).encode()
        return value
    except UnicodeDecodeError as error:
        cause = f"byte {error.start} is not {encoding.removesuffix('-sig').upper()} text"
    except UnicodeEncodeError:
        cause = "it holds half of a surrogate pair"
    except RecursionError:
        cause = "it is nested too deeply"
    except ValueError as error:
        cause = str(error)
    raise Ungradable("bad_result", f"{what} is not JSON: {cause}.")


def _finite(text: str) -> float:
    return number if math.isfinite(number := float(text)) else _refuse(text[:40])


def _refuse(word: str) -> NoReturn:
    raise ValueError(f"it holds {word}, which is not a finite number")
