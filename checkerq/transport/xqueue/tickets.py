"""XQueue's names for a pulled submission: a whole number, and a key of 32 hex digits.

Together they encode the message's id and the end of its lease's token, so nothing is stored and
nothing is looked up. The number stays below 2**53, for graders that read it as a float.
"""

import re
from typing import NamedTuple

from checkerq.model import REF_LENGTH

_TIME_END = REF_LENGTH + 12
_TOKEN_DIGITS = 6
_KEY = re.compile("[0-9a-f]{32}")


class Ticket(NamedTuple):
    number: int
    key: str

    @classmethod
    def of(cls, message_id: str, claim_id: str) -> "Ticket":
        number = int(message_id[REF_LENGTH:_TIME_END] + message_id[-2:], 16)
        return cls(
            number, message_id[:REF_LENGTH] + message_id[_TIME_END:-2] + claim_id[-_TOKEN_DIGITS:]
        )

    @property
    def message_id(self) -> str:
        """Empty if the ticket is malformed."""
        if not (_KEY.fullmatch(self.key) and 0 <= self.number < 16**14):
            return ""
        digits, key = f"{self.number:014x}", self.key
        return key[:REF_LENGTH] + digits[:-2] + key[REF_LENGTH:-_TOKEN_DIGITS] + digits[-2:]

    @property
    def token_end(self) -> str:
        return self.key[-_TOKEN_DIGITS:]

    @property
    def milliseconds(self) -> int:
        """When the submission was made, if the number is one of this server's."""
        return self.number >> 8
