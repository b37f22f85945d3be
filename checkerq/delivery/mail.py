"""Mail, through the operator's SMTP server."""

import asyncio
import re
import smtplib
import socket
import ssl
from email.message import EmailMessage
from email.utils import formatdate, make_msgid
from functools import partial
from urllib.parse import parse_qs, unquote, urlsplit

from checkerq.config.settings import Smtp
from checkerq.delivery.http import Undelivered
from checkerq.errors import Invalid
from checkerq.threads import Threads

SCHEME = "mailto:"
PLACE = "mail"

_ADDRESS = re.compile(
    r"(?=.{1,64}@.{1,253}\Z)[\w%+'-]+(\.[\w%+'-]+)*@[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*", re.ASCII
)


def check_address(address: str, name: str) -> str:
    if not _ADDRESS.fullmatch(address):
        raise Invalid(f"{name} must hold one plain mail address.")
    return address


def recipient(url: str) -> str:
    return check_address(unquote(url.removeprefix(SCHEME).partition("?")[0]), "subscriber")


class Mail:
    def __init__(self, settings: Smtp, timeout: float) -> None:
        self._settings, self._timeout = settings, timeout
        self._threads = Threads("mail", 8, 4)

    async def send(self, url: str, subject: str, text: str, reply_to: str | None) -> None:
        """If the `mailto:` URL has a subject, that is used in place of `subject`."""
        settings = self._settings
        if not settings.host:
            raise Undelivered("No mail server is configured: the server needs smtp.host.")
        subject = parse_qs(urlsplit(url).query).get("subject", [subject])[0]
        mail = EmailMessage()
        mail["From"], mail["To"] = settings.sender, recipient(url)
        # "=?" would be decoded as an encoded word, which can hold a line break.
        mail["Subject"] = "".join(c for c in subject if c.isprintable()).replace("=?", "= ?")
        mail["Date"] = formatdate(usegmt=True)
        mail["Message-ID"] = make_msgid(domain=settings.sender.rpartition("@")[2])
        if reply_to:
            mail["Reply-To"] = reply_to
        try:
            async with asyncio.timeout(self._timeout):
                await self._threads.run(self._send, mail, text)
        except (OSError, smtplib.SMTPException) as error:
            code = getattr(error, "smtp_code", type(error).__name__)
            raise Undelivered(f"The mail server did not take it: {code}.") from None

    def _send(self, mail: EmailMessage, text: str) -> None:
        mail.set_content(text, cte="quoted-printable")
        settings = self._settings
        address, client = (settings.host, settings.port), smtplib.SMTP
        if settings.security == "tls":
            client = partial(smtplib.SMTP_SSL, context=ssl.create_default_context())  # type: ignore[assignment]
        with client(*address, socket.gethostname(), timeout=self._timeout) as server:
            if settings.security == "starttls":
                server.starttls(context=ssl.create_default_context())
            if settings.username:
                server.login(settings.username, settings.password)
            server.send_message(mail)
