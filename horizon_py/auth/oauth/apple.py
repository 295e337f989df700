"""Sign in with Apple gives out no client secret. The app signs a short-lived one with its key."""

import time

import jwt
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from horizon_py.auth.oauth.code_flow import Credentials
from horizon_py.auth.options import Table

ISSUER = "https://appleid.apple.com"
KEYS = ("team_id", "key_id", "private_key")

_SECRET_SECONDS = 600


class AppleKey:
    """The private key of an `[auth.NAME]` table whose issuer is Apple."""

    def __init__(self, table: Table) -> None:
        if "secret" in table or not all(key in table for key in KEYS):
            raise table.error(
                "Apple needs `team_id`, `key_id` and `private_key`, or else only a `secret` "
                "that was signed with them."
            )
        self._client_id = table.text("id")
        self._team_id = table.text("team_id")
        self._key_id = table.text("key_id")
        try:
            key = load_pem_private_key(table.text("private_key").encode(), password=None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            key = None
        if not (isinstance(key, ec.EllipticCurvePrivateKey) and key.curve.name == "secp256r1"):
            raise table.error("`private_key` must be the whole text of the .p8 file from Apple.")
        self._key = key

    def credentials(self) -> Credentials:
        now = int(time.time())
        claims = {
            "iss": self._team_id,
            "sub": self._client_id,
            "aud": ISSUER,
            "iat": now,
            "exp": now + _SECRET_SECONDS,
        }
        secret = jwt.encode(claims, self._key, "ES256", {"kid": self._key_id})
        return Credentials(self._client_id, secret)
