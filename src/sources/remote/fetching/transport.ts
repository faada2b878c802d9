import type { IncomingMessage } from 'node:http';
import type { Address } from '../protocol.js';

export interface RangeRequest {
  /** Of the look-up, which all requests for one version of an object share. */
  readonly id: number;
  readonly address: Address;
  /** The value of the header. */
  readonly range: string;
  /** A strong ETag that the object must still have. */
  readonly ifMatch: string | undefined;
  /** It is not the first request for the object. */
  readonly hasWorked: boolean;
  readonly signal: AbortSignal;
}

/** How to ask one kind of server. A refusal is thrown as a `FetchError`. */
export interface Transport {
  /** A reply with the status 200 or 206, or undefined if the first request finds an empty object. */
  get(request: RangeRequest): Promise<IncomingMessage | undefined>;
  /** The names of the objects directly in a folder. */
  list?(address: Address, signal: AbortSignal): Promise<string[]>;
}
