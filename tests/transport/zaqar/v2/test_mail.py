import asyncio
import email.policy
import json
import ssl
from contextlib import AsyncExitStack

import pytest
import trustme
from aiosmtpd.smtp import SMTP, AuthResult

from tests.support.receiver import deliver
from tests.support.v2 import publish, subscribe, undelivered

ADDRESS = "ada@example.invalid"


class Mailbox:
    def __init__(self):
        self.reply, self.envelopes, self.logins = "250 OK", [], []

    async def handle_DATA(self, server, session, envelope):
        self.envelopes.append(envelope)
        return self.reply

    def log_in(self, server, session, envelope, mechanism, login):
        self.logins.append(tuple(login))
        return AuthResult(success=True)


@pytest.fixture
def mailbox():
    return Mailbox()


@pytest.fixture
async def with_mail(make_api, mailbox):
    """Gives a node whose mail goes to `mailbox`, through a loopback server."""
    async with AsyncExitStack() as stack:

        async def make(security="none", tls=None, **more):
            def protocol():
                upgrade = tls if security == "starttls" else None
                return SMTP(
                    mailbox, hostname="localhost", tls_context=upgrade, authenticator=mailbox.log_in
                )

            server = await asyncio.get_running_loop().create_server(
                protocol, "127.0.0.1", 0, ssl=tls if security == "tls" else None
            )
            await stack.enter_async_context(server)
            port = server.sockets[0].getsockname()[1]
            smtp = {"host": "127.0.0.1", "port": port, "sender": "queue@example.invalid"}
            smtp |= {"security": security, **more}
            return await make_api({f"smtp.{name}": value for name, value in smtp.items()})

        yield make


@pytest.fixture
def tls(tmp_path, monkeypatch):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    return context


async def test_a_message_is_mailed_to_the_subscriber_alone(with_mail, mailbox):
    api = await with_mail()
    options = {"from": "tutor@example.invalid", "subject": "overridden"}
    await subscribe(api, f"mailto:{ADDRESS}?subject=Caf%C3%A9%0D%0ABcc:x&cc=y", options=options)
    await publish(api, "naïve")
    (envelope,) = mailbox.envelopes
    assert (envelope.mail_from, envelope.rcpt_tos) == ("queue@example.invalid", [ADDRESS])
    mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
    assert (mail["Subject"], mail["Reply-To"]) == ("CaféBcc:x", "tutor@example.invalid")
    assert json.loads(mail.get_content())["body"] == "naïve"


async def test_refused_mail_is_tried_again(with_mail, mailbox, clock):
    api, mailbox.reply = await with_mail(), "451 Later"
    await subscribe(api, f"mailto:{ADDRESS}")
    await publish(api, 1)
    assert "451" in (await undelivered(api))[0]["error"]
    mailbox.reply = "250 OK"
    clock.advance(60)
    await deliver(api)
    assert (len(mailbox.envelopes), await undelivered(api)) == (2, [])


@pytest.mark.filterwarnings("ignore:Session.login_data is deprecated")
@pytest.mark.parametrize(("security", "username"), [("starttls", "me"), ("tls", "")])
async def test_mail_goes_over_tls(with_mail, mailbox, tls, security, username):
    api = await with_mail(security, tls, username=username, password="secret")
    await subscribe(api, f"mailto:{ADDRESS}")
    await publish(api, 1)
    assert len(mailbox.envelopes) == 1
    assert mailbox.logins == ([(b"me", b"secret")] if username else [])


async def test_nothing_is_sent_in_the_clear_when_starttls_is_not_offered(with_mail, mailbox):
    api = await with_mail("starttls")
    await subscribe(api, f"mailto:{ADDRESS}")
    await publish(api, 1)
    assert "NotSupported" in (await undelivered(api))[0]["error"]
    assert mailbox.envelopes == []


async def test_with_no_mail_server_the_delivery_says_so(api):
    await subscribe(api, f"mailto:{ADDRESS}")
    await publish(api, 1)
    (delivery,) = await undelivered(api)
    assert (delivery["queue"], delivery["to"]) == ("jobs", "mail")
    assert "smtp.host" in delivery["error"]
