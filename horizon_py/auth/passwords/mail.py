"""Sending mail through the operator's SMTP server."""

import asyncio
import logging
from email.headerregistry import Address
from email.message import EmailMessage
from email.policy import SMTP
from email.utils import formatdate, make_msgid, parseaddr
from urllib.parse import unquote, urlsplit

from horizon_py.auth.passwords.addresses import mailbox
from horizon_py.config.hosts import is_loopback
from horizon_py.errors import SetupError, quote

_log = logging.getLogger(__name__)

_PORTS = {"smtp": 25, "smtp+starttls": 587, "smtps": 465}
_TIMEOUT = 30
_AT_ONCE = 4


class Mailer:
    """One SMTP server and one sender. Mistakes in either stop the start, and show no password."""

    def __init__(self, url: str, sender: str) -> None:
        try:
            parts = urlsplit(url)
            host, port = parts.hostname, parts.port
        except ValueError:
            raise _bad_url() from None
        if (
            parts.scheme not in _PORTS
            or not host
            or parts.path.strip("/")
            or parts.query
            or parts.fragment
        ):
            raise _bad_url()
        self._host = host
        self._port = port or _PORTS[parts.scheme]
        self._user = unquote(parts.username) if parts.username else None
        self._password = unquote(parts.password or "") if self._user else None
        self._tls = parts.scheme == "smtps"
        # None uses STARTTLS if it is offered. A password never crosses a network without it.
        needed = parts.scheme == "smtp+starttls" or (self._user and not is_loopback(host))
        self._start_tls = False if self._tls else True if needed else None
        # Where plain text would do, so does any certificate: to refuse it would protect nothing.
        self._checks_certificate = bool(self._tls or needed)
        display_name, given = parseaddr(sender)
        address = mailbox(given) if sender.isprintable() else None
        if address is None:
            raise SetupError(
                'mail_from should be an address, such as "app@example.com" or '
                f'"My App <app@example.com>", and not {quote(sender)}.'
            )
        local, _, domain = address.partition("@")
        self._sender = Address(display_name, local, domain)
        self._turns = asyncio.Semaphore(_AT_ONCE)

    async def send(self, to: str, subject: str, text: str) -> None:
        """`to` is what `mailbox` gave. Only the log may learn of a failure."""
        import aiosmtplib  # Deferred, for a quick start.

        # With lines this long, a link stays whole in the mail's source too.
        message = EmailMessage(SMTP.clone(max_line_length=998))
        message["From"] = self._sender
        message["To"] = to
        message["Subject"] = subject
        message["Date"] = formatdate()
        message["Message-ID"] = make_msgid(domain=self._sender.domain)
        message["Auto-Submitted"] = "auto-generated"
        message.set_content(text)
        try:
            async with self._turns:
                await aiosmtplib.send(
                    message.as_bytes(),
                    sender=self._sender.addr_spec,
                    recipients=[to],
                    hostname=self._host,
                    port=self._port,
                    username=self._user,
                    password=self._password,
                    use_tls=self._tls,
                    start_tls=self._start_tls,
                    validate_certs=self._checks_certificate,
                    timeout=_TIMEOUT,
                )
        except (aiosmtplib.SMTPException, OSError, ValueError) as error:
            cause = quote(str(error))
            _log.warning("Mail could not be sent through %s:%d: %s", self._host, self._port, cause)


def _bad_url() -> SetupError:
    return SetupError(
        "smtp should be smtp://, smtp+starttls:// or smtps://, then [USER:PASSWORD@]HOST[:PORT]. "
        "In the user and the password, write / as %2F, ? as %3F and # as %23."
    )
