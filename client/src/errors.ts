import type { HorizonError } from "./types/results";

/** A failure as the server words it: in a frame, for one document of a write, or over HTTP. */
export interface Refusal {
  error?: string;
  code?: string;
  retry?: boolean;
  error_code?: number;
  write?: number;
  document?: number;
}

export const failure = (code: string, message: string, retry = false): HorizonError =>
  Object.assign(new Error(message), { code, retry });

export function fromServer(refusal: Refusal): HorizonError {
  const { error = "", code = "", retry, error_code: errorCode, write, document } = refusal;
  const place = typeof write === "number" && { write, document };
  return Object.assign(failure(code, error, retry === true), { errorCode }, place);
}

/** Shows as an uncaught error, without unwinding the code that serves other subscribers. */
export function report(error: unknown): void {
  setTimeout(() => {
    throw error;
  });
}

export function guarded(callback: () => void): void {
  try {
    callback();
  } catch (error) {
    report(error);
  }
}
