"""What crosses the pipes between the gateway and a worker. One request is in flight at a time.

A request is a header and then JSON records, joined by a byte that valid JSON never holds:
  [[number, factory, truthy, reads_only], ...]     first, the programs that the runner lacks
  [number, context, call, ...]                     calls for one context
  [-number, [together, context, ...], call, ...]   every context against every call

The answer is any number of FAULT frames and then one other, which holds a "0" or "1" for each call
that was decided, in order. The work of a *step* is decided whole or not at all: a step is one
context's calls in the fast lane, or those of so many contexts `together`, and one call in the slow
lane.
"""

import struct

REQUEST = struct.Struct("<IIdQ")
"""Bytes that follow, records, seconds of CPU for a step, bytes of memory."""
REPLY = struct.Struct("<BI")
"""Kind, bytes that follow."""
SEPARATOR = b"\x1e"
MOST_CALLS = 4096
"""In one request."""

FAULT = 0
"""A program's number, a space, and why it refused a call."""
DONE = 1
"""Any calls that are left did not fit in the slice."""

# After each of the following, a new runner takes over, and it knows no programs.
RENEWED = 2
"""The next step, if there is one, is not to blame."""
TAINTED = 3
"""The last decided step changed the global object for good."""
OUT_OF_TIME = 4
"""This and the following kinds blame the next step."""
OUT_OF_MEMORY = 5
CRASHED = 6
