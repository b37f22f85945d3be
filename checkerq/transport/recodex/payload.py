"""The payload of a submission of type `recodex`."""

import msgspec

from checkerq.grading import view
from checkerq.model import Message, Record
from checkerq.transport.recodex.frames import JOB_ID

TYPE = "recodex"


class Job(Record, frozen=True):
    job_id: str
    job_url: str
    result_url: str
    meta: dict[str, str] = {}  # noqa: RUF012


def job_in(message: Message) -> Job | None:
    """Returns None if the message is not a ReCodEx job. Any protocol can post to the queue."""
    if view.notes_of(message).type != TYPE:
        return None
    try:
        job = msgspec.json.decode(view.payload_of(message), type=Job)
    except msgspec.DecodeError:
        return None
    return job if JOB_ID.fullmatch(job.job_id) else None
