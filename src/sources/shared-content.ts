import { hasCode } from '../errors.js';

/**
 * One open may look at the same compressed file several times, and close it in between. So what was
 * made from a file is shared among its users, and outlives the last of them until the running code
 * has returned to the event loop.
 */

interface Closable {
  close(): void;
}

export interface Lease<Content> {
  readonly content: Content;
  /** A second call does nothing. */
  release(): void;
}

interface Entry {
  readonly content: Closable;
  users: number;
}

/** Each may hold a descriptor. */
const MOST_UNUSED = 256;

const entries = new Map<string, Entry>();
/** Their keys, oldest first. */
const unused = new Set<string>();
/** To find the same damage again would take as long as it did at first. */
const failures = new Map<string, Error>();
let isSweepDue = false;

/** The key says what is made, and from which version of which file. */
export function share<Content extends Closable>(key: string, make: () => Content): Lease<Content> {
  const entry = entries.get(key) ?? { content: makeOnce(key, make), users: 0 };
  entries.set(key, entry);
  unused.delete(key);
  entry.users++;
  let isReleased = false;
  return {
    content: entry.content as Content,
    release() {
      if (isReleased) return;
      isReleased = true;
      if (--entry.users > 0) return;
      unused.add(key);
      if (unused.size > MOST_UNUSED) dropOldestUnused();
      sweepSoon();
    },
  };
}

/** False if all are in use. */
export function dropOldestUnused(): boolean {
  const [key] = unused;
  if (key === undefined) return false;
  const entry = entries.get(key);
  unused.delete(key);
  entries.delete(key);
  try {
    entry?.content.close();
  } catch {
    // Nobody wants its bytes any more, so a failure to close it loses nothing.
  }
  return true;
}

function makeOnce<Content>(key: string, make: () => Content): Content {
  const failure = failures.get(key);
  if (failure) throw failure;
  try {
    return make();
  } catch (error) {
    if (hasCode(error, 'corrupt', 'truncated', 'unsupported')) {
      failures.set(key, error);
      sweepSoon();
    }
    throw error;
  }
}

function sweepSoon(): void {
  if (isSweepDue) return;
  isSweepDue = true;
  queueMicrotask(() => {
    isSweepDue = false;
    failures.clear();
    while (dropOldestUnused());
  });
}
