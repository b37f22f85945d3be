"""Uses a client that openapi-python-client has generated. It runs in that program's environment."""

import os
import uuid
from io import BytesIO

from checkerq_api import AuthenticatedClient, models
from checkerq_api.api.admin import add_account, get_project
from checkerq_api.api.checker import (
    get_home,
    get_marks,
    get_queue,
    get_submission,
    lease,
    list_submissions,
    submit,
    update_queue,
    update_submission,
)
from checkerq_api.api.xqueue import xqueue_get_queuelen
from checkerq_api.api.zaqar_v2 import (
    v2_claim_messages,
    v2_delete_message,
    v2_post_messages,
    v2_update_queue,
)
from checkerq_api.types import File

client = AuthenticatedClient(os.environ["CHECKERQ_URL"], token=os.environ["CHECKERQ_KEY"])
QUEUE, EVERY_BYTE = "cs102/é lab", bytes(range(256))


def submitting():
    assert lease.sync(QUEUE, client=client) is None
    work = models.NewSubmission(type_="job", payload=[1, None], owner="bo")
    first, repeat = (
        submit.sync(QUEUE, client=client, body=work, idempotency_key="one") for _ in range(2)
    )
    assert (repeat.id, repeat.state, repeat.payload) == (first.id, models.State.PENDING, [1, None])
    work.payload = "other"
    refusal = submit.sync(QUEUE, client=client, body=work, idempotency_key="one")
    assert (type(refusal), refusal.code) == (models.Error, "idempotency_key_reused")


def a_result_with_a_file():
    (job,) = lease.sync("cs102/*", client=client, wait=5).submissions
    form = models.ResultWithFiles(
        models.SubmissionUpdate(state=models.SubmissionUpdateState.SUCCESS, result={"score": 0.5})
    )
    form["out/plot.png"] = File(BytesIO(EVERY_BYTE))
    assert "no filename" in update_submission.sync(job.id, client=client, body=form).description
    form["out/plot.png"] = File(BytesIO(EVERY_BYTE), file_name="plot.png")
    assert update_submission.sync(job.id, client=client, body=form) is None
    (file,) = get_submission.sync(job.id, client=client).result_files
    assert file.name == "out/plot.png"
    assert client.get_httpx_client().get(file.url).content == EVERY_BYTE


def reading():
    states = [models.State.SUCCESS, models.State.ERROR]
    (row,) = list_submissions.sync(QUEUE, client=client, state=states).submissions
    assert (row.owner, row.score, row.attempts[0].ending) == ("bo", 0.5, "settled")
    (row,) = get_marks.sync("cs102/*", client=client).marks
    assert row.queues[QUEUE].score == 0.5
    changes = models.QueueChanges(pick=models.Pick.BEST, closes=None)
    assert update_queue.sync(QUEUE, client=client, body=changes) is None
    assert get_queue.sync(QUEUE, client=client, detailed=True).settings.pick is models.Pick.BEST
    assert get_home.sync(client=client).resources["rel/lease"].hints.allow == ["POST"]


def other_protocols():
    zaqar = {"client": client, "client_id": str(uuid.uuid4())}
    batch = models.NewMessages([models.NewMessage(body={"n": 1})])
    assert len(v2_post_messages.sync("plain", body=batch, **zaqar).resources) == 1
    assert xqueue_get_queuelen.sync(client=client, queue_name="plain").content == 1
    (message,) = v2_claim_messages.sync("plain", **zaqar).messages
    assert message.body == {"n": 1}
    assert v2_delete_message.sync("plain", message.id, claim_id=message.claim_id, **zaqar) is None
    change = models.MetadataChange(models.MetadataChangeOp.ADD, "/metadata/colour", "red")
    assert v2_update_queue.sync("plain", body=[change], **zaqar)["colour"] == "red"
    new = models.NewAccount("cy", "other", [models.Role.READER])
    assert add_account.sync(client=client, body=new).roles == ["reader"]
    assert get_project.sync("other", client=client).accounts == 1


if __name__ == "__main__":
    submitting()
    a_result_with_a_file()
    reading()
    other_protocols()
