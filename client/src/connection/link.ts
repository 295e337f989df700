// One websocket, and whether it is still alive.

import { failure, type Refusal } from "../errors";
import type { LoginDetails, Options } from "../types/client";
import type { HorizonError } from "../types/results";
import type { Wire } from "../values";

export interface Frame extends Refusal {
  request_id: number | null;
  data?: Wire[];
  state?: "synced" | "complete";
  /** Of a watch: further frames belong to the same step, such as one transaction. */
  more?: boolean;
  // These come in the answer to a handshake, and with each renewal of its token.
  id?: Wire;
  token?: string;
  key?: string;
  login?: LoginDetails;
  expires_in?: number;
  max_message_size?: number;
}

export interface LinkOptions extends Pick<Options, "keepalive" | "WebSocketCtor"> {
  url: string;
}

export interface LinkEvents {
  /** The handshake's answer, and then each token that the server renews. */
  greeted(frame: Frame): void;
  answered(frame: Frame): void;
  /** Requests may be sent again. */
  trusted(): void;
  lost(cause?: HorizonError): void;
  /** For how many keepalive intervals the server may be silent. */
  patience(): number;
}

export interface Link {
  /** Whether something sent now can be expected to arrive. */
  usable(): boolean;
  nextId(): number;
  /** Returns the message's length. Throws, having sent nothing, if the server would not read it. */
  send(message: object): number;
  /** The socket can look open long after the network has gone. A keepalive shows which it is. */
  doubt(): void;
  close(): void;
}

const HANDSHAKE = 1;
const OPEN = 1;

export function openLink(options: LinkOptions, hello: object, events: LinkEvents): Link {
  const { url, keepalive = 20, WebSocketCtor = globalThis.WebSocket } = options;
  if (!WebSocketCtor) throw new Error("there is no WebSocket here, so pass WebSocketCtor");
  const socket = new WebSocketCtor(url, "rethinkdb-horizon-v0") as WebSocket;
  let lastId = HANDSHAKE;
  let greeted = false;
  let closed = false;
  // The intervals that have begun since the last sign of life.
  let silent = 1;
  let unsent = 0;
  // The keepalive whose answer will end the doubt.
  let doubted = 0;
  let mostBytes = Infinity;

  function send(message: object): number {
    const text = JSON.stringify(message);
    // A UTF-16 unit takes three bytes at most, so few messages need to be measured.
    const bytes = text.length * 3 > mostBytes ? new TextEncoder().encode(text).length : 0;
    if (bytes > mostBytes) {
      const sizes = `${bytes} bytes, and the server's max_message_size is ${mostBytes}`;
      throw failure("message_too_large", `The request was not sent: it has ${sizes}.`);
    }
    // A closing socket discards what it is given.
    if (socket.readyState === OPEN) socket.send(text);
    return text.length;
  }

  function probe(): void {
    silent = 1;
    // Measured first, or the keepalive's own departure would count as progress.
    unsent = socket.bufferedAmount;
    if (greeted) send({ request_id: ++lastId, type: "keepalive" });
  }

  function checkPulse(): void {
    // A keepalive waits its turn behind a large upload, whose progress is a sign of life too.
    if (!silent || socket.bufferedAmount < unsent) probe();
    else if (silent++ >= events.patience())
      events.lost(failure("unreachable", "The server stopped answering.", true));
  }

  function receive(frame: Frame): void {
    silent = 0;
    if (frame.request_id === HANDSHAKE && frame.error === undefined) {
      greeted = true;
      mostBytes = frame.max_message_size ?? mostBytes;
      events.greeted(frame);
    } else if (doubted && frame.request_id === doubted) {
      doubted = 0;
      events.trusted();
    } else {
      events.answered(frame);
    }
  }

  const pulse = keepalive > 0 ? setInterval(checkPulse, keepalive * 1000) : undefined;
  // A socket that was closed from here may still deliver events.
  socket.onopen = () => closed || send({ request_id: HANDSHAKE, ...hello });
  socket.onmessage = ({ data }) => closed || receive(JSON.parse(data));
  socket.onerror = () => closed || events.lost();
  socket.onclose = ({ code }) =>
    closed ||
    events.lost(
      code === 1009
        ? failure("message_too_large", "A request was too large to be sent.")
        : undefined,
    );

  return {
    usable: () => !doubted && socket.readyState === OPEN,
    nextId: () => ++lastId,
    send,
    doubt() {
      if (!greeted) return;
      probe();
      doubted = lastId;
    },
    close() {
      closed = true;
      clearInterval(pulse);
      socket.close();
    },
  };
}
