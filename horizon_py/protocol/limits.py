"""The bounds on what one client may ask of the server. Each is an option of the same name."""

from dataclasses import dataclass, field
from typing import Any

_MIB = 1024 * 1024


def _limit(default: int, meaning: str) -> Any:
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True, slots=True)
class Limits:
    max_message_size: int = _limit(16 * _MIB, "Bytes in one message, and in one document.")
    max_message_values: int = _limit(1_000_000, "JSON values in one message.")
    max_read_size: int = _limit(262_144, "Bytes in the message of one read or handshake.")
    max_nesting: int = _limit(64, "Levels of objects and arrays in one document.")
    max_write_documents: int = _limit(10_000, "Documents in one write.")
    max_watches: int = _limit(1_000, "Open watches on one connection.")
    max_watch_rows: int = _limit(100_000, "Rows that one watch holds.")
    max_examined_rows: int = _limit(100_000, "Rows that one read examines beyond its index.")
    max_filter_nodes: int = _limit(200, "Tests, `and`, `or` and `not` in one filter.")
    max_included_rows: int = _limit(10_000, "Rows that `include` adds to one read, in all.")
    max_included_size: int = _limit(
        64 * _MIB, "Bytes in the included rows that one read holds at once."
    )
    max_watched_includes: int = _limit(
        30_000, "Included queries that the watches of one connection keep open."
    )
    max_match_time: int = _limit(
        5_000, "Milliseconds of CPU that one request spends testing long texts and arrays."
    )
    max_request_rate: int = _limit(2_000, "Requests a second on one connection.")
    max_request_burst: int = _limit(10_000, "Requests that one connection may send at once.")
    max_pipelined: int = _limit(256, "Requests of one connection that run together; others wait.")
    handshake_timeout: int = _limit(10, "Seconds from connecting to the handshake.")
    max_unsent_output: int = _limit(16 * _MIB, "Bytes waiting to be sent on one connection.")
    max_signups: int = _limit(600, "New anonymous or password accounts an hour from one address.")
    max_connections: int = _limit(20_000, "Open websockets on one gateway process.")
    max_calls: int = _limit(64, "Calls of functions that run at once on one gateway process.")
    max_caller_calls: int = _limit(
        16, "Calls of functions that one user, or one visitor's address, runs at once."
    )
    max_transaction_reads: int = _limit(100_000, "Rows that one transaction reads.")
    max_transaction_writes: int = _limit(10_000, "Documents that one transaction changes.")
    max_transaction_size: int = _limit(
        16 * _MIB, "Bytes in the documents that one transaction stores."
    )
    call_timeout: int = _limit(30, "Seconds for one call of a function or a hook.")
    validator_timeout: int = _limit(200, "Milliseconds of CPU for one call of a validator.")
    validator_memory: int = _limit(128 * _MIB, "Bytes of memory for a running validator.")
