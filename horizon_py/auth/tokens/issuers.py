"""Outside tokens: JWTs that a `[jwt.NAME]` issuer has signed, given straight to the handshake."""

import jwt
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_pem_public_key

from horizon_py.auth.accounts import Accounts, Subject
from horizon_py.auth.options import Table
from horizon_py.auth.remote import Client, ProviderError
from horizon_py.auth.tokens.claims import Unverified, check_subject, verified_email
from horizon_py.auth.tokens.identity import Identity
from horizon_py.auth.tokens.required import RequiredClaims
from horizon_py.auth.tokens.signing_keys import (
    PUBLIC_ALGORITHMS,
    SECRET_ALGORITHMS,
    Key,
    KeySet,
    algorithms_for,
)
from horizon_py.auth.tokens.tokens import Tokens
from horizon_py.auth.urls import is_multi_tenant
from horizon_py.config.settings import Settings
from horizon_py.errors import Code, HorizonError, quote

_SHORTEST_SECRET = 32


class Issuer:
    """One `[jwt.NAME]` table: checks its tokens, and gives each subject a user."""

    def __init__(self, table: Table, tokens: Tokens, accounts: Accounts) -> None:
        table.allow_only(
            "issuer", "audience", "audience_claim", "jwks_url", "key", "algorithms", "require"
        )
        self.issuer = table.text("issuer")
        if is_multi_tenant(self.issuer):
            raise table.error(
                "no token has this `issuer`: Microsoft Entra writes the user's own tenant there. "
                'Use "https://login.microsoftonline.com/TENANT_ID/v2.0", a table for each tenant.'
            )
        self._audiences = table.texts("audience")
        self._audience_claim = table.text("audience_claim") if "audience_claim" in table else "aud"
        self._required = RequiredClaims(table)
        # No other provider's name holds a colon, so these logins are apart from all the rest.
        self._provider = f"jwt:{table.name}"
        self._accounts = accounts
        self._client = Client()
        self._keys = _read_keys(table, tokens, self._client)

    async def verify(self, token: Unverified) -> Identity:
        await self._check_signature(token)
        subject, expires = check_subject(
            token.claims, self.issuer, self._audiences, self._audience_claim
        )
        self._required.check(token.claims)
        way = await self._accounts.find_or_add(self._provider, Subject(subject))
        # A deleted user is not restored, or its client would undo the deletion by reconnecting.
        if await self._accounts.user_of(way) is None:
            raise HorizonError(Code.USER_DELETED, "User account has been deleted.")
        if "email" in token.claims:
            await self._accounts.note(way["user_id"], email=verified_email(token.claims))
        return Identity(way["user_id"], self._provider, token.claims, token.text, expires)

    async def close(self) -> None:
        if isinstance(self._keys, KeySet):
            await self._keys.close()
        await self._client.close()

    async def _check_signature(self, token: Unverified) -> None:
        if isinstance(self._keys, Key):
            self._keys.check(token)
            return
        try:
            await self._keys.check(token)
        except ProviderError as error:
            raise HorizonError(
                Code.UNAVAILABLE,
                "The token cannot be checked until its issuer's keys have been fetched. Try again.",
            ) from error


def read_issuers(settings: Settings, tokens: Tokens, accounts: Accounts) -> dict[str, Issuer]:
    """The issuers, by the `iss` of their tokens."""
    issuers: dict[str, Issuer] = {}
    for name, values in settings.jwt.items():
        table = Table("jwt", name, values, settings.places)
        issuer = Issuer(table, tokens, accounts)
        if issuer.issuer in issuers:
            raise table.error(
                "another [jwt] table has the same `issuer`. Use one, with a list as its `audience`."
            )
        issuers[issuer.issuer] = issuer
    return issuers


def _read_keys(table: Table, tokens: Tokens, client: Client) -> Key | KeySet:
    if ("jwks_url" in table) == ("key" in table):
        raise table.error("give either `jwks_url` or `key`.")
    if "jwks_url" in table:
        return KeySet(client, table.url("jwks_url"), _algorithms(table, PUBLIC_ALGORITHMS))
    text = table.text("key").encode()
    return _public_key(table, text) if b"-----BEGIN" in text else _secret_key(table, text, tokens)


def _public_key(table: Table, pem: bytes) -> Key:
    try:
        if b"BEGIN CERTIFICATE" in pem:
            material: object = x509.load_pem_x509_certificate(pem).public_key()
        else:
            material = load_pem_public_key(pem)
    except (ValueError, UnsupportedAlgorithm):
        raise table.error("`key` is not a PEM public key or certificate.") from None
    suited = algorithms_for(material)
    if not suited:
        raise table.error("`key` must be RSA of 2048 bits or more, P-256, P-384, P-521 or EdDSA.")
    return Key(material, _algorithms(table, suited))


def _secret_key(table: Table, secret: bytes, tokens: Tokens) -> Key:
    # Never the default: a public key pasted without its PEM lines would become a known secret.
    if "algorithms" not in table:
        raise table.error(
            '`key` is not in PEM form. If it is a shared secret, add `algorithms = ["HS256"]`.'
        )
    algorithms = _algorithms(table, SECRET_ALGORITHMS)
    if len(secret) < _SHORTEST_SECRET:
        raise table.error(f"a shared secret as `key` needs {_SHORTEST_SECRET} bytes or more.")
    if tokens.is_signed_with(secret):
        raise table.error("`key` must not be token_secret, whose holder can log in as any user.")
    try:
        jwt.get_algorithm_by_name(algorithms[0]).prepare_key(secret)
    except jwt.InvalidKeyError:
        raise table.error("`key` looks like a public key. Give it in PEM form.") from None
    # HMAC pads its key with zeros anyway. Doing so here spares a warning from PyJWT.
    return Key(secret.ljust(64, b"\0"), algorithms)


def _algorithms(table: Table, suited: tuple[str, ...]) -> tuple[str, ...]:
    if "algorithms" not in table:
        return suited
    chosen = table.texts("algorithms")
    for name in chosen:
        if name not in suited:
            raise table.error(
                f"{quote(name)} in `algorithms` does not suit this kind of key. "
                f"The choices are {', '.join(suited)}."
            )
    return chosen
