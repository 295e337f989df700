"""E-mail addresses, which are kept apart from the usernames that they fold to.

`info@straße.example` and `info@strasse.example` are one username, but their domains have different
owners. So mail goes to the address as it was given at sign-up, and never to the username.
"""

import re
import unicodedata

import idna

from horizon_py.query.values import Doc

# Narrower than the standard: no quotes, no routing by % or !, and no ? for an encoded word.
_WORD = r"[A-Za-z0-9#$&'*+/=^_`{|}~-]+"
_LOCAL_PART = re.compile(rf"{_WORD}(\.{_WORD})*")
_LABEL = r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?"
_DOMAIN = re.compile(rf"{_LABEL}(\.{_LABEL})*")


def mailbox(text: str) -> str | None:
    """The text as one bare ASCII address, which can be nothing else in a header. Or None."""
    local, _, domain = text.rpartition("@")
    domain = lower_case(domain)
    if not domain.isascii():
        try:
            # Python's own codec is IDNA 2003, which turns ß into ss. Strict IDNA 2008 maps nothing.
            domain = idna.encode(domain, strict=True).decode()
        except UnicodeError:
            return None
    if _LOCAL_PART.fullmatch(local) and _DOMAIN.fullmatch(domain):
        return f"{local}@{domain}"
    return None


def lower_case(address: str) -> str:
    """The form that rules read as `login('email')`."""
    # Letter by letter, as in domain names: at the end of a word, `lower` makes another sigma.
    return unicodedata.normalize("NFC", "".join(map(str.lower, address)))


def address_of(way: Doc, name: str) -> str:
    """What the owner of a password gave as their username. Older versions kept only `name`."""
    return str(way.get("address", name))
