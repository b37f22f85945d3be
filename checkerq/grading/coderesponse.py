"""The Checker API's own problem type."""

import base64
from typing import Any

from checkerq.errors import Invalid
from checkerq.grading.problem_types import ProblemType
from checkerq.validation import fields

NAME = "coderesponse"


class CodeResponse(ProblemType):
    payload_schema = fields(
        {"student": {"type": "string"}, "problem": {"type": "string"}},
        required=["student", "problem"],
    )
    result_schema = fields(
        {"correct": {"type": "boolean"}, "score": {"type": "number"}, "msg": {"type": "string"}},
        required=["correct", "score", "msg"],
    )

    def check_payload(self, payload: Any) -> None:
        super().check_payload(payload)
        try:
            # The base64 command and MIME encoders wrap their lines.
            base64.b64decode(payload["student"].replace("\r", "").replace("\n", ""), validate=True)
        except ValueError:
            raise Invalid("payload.student must be Base64 text.") from None
