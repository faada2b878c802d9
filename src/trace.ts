import { createRequire } from 'node:module';
import type Debug from 'debug';

export type Trace = ((format: string, ...values: unknown[]) => void) & {
  readonly enabled: boolean;
};

/** `debug`, which is loaded only if it could have something to say. */
export function traceOf(namespace: string): Trace {
  if (!process.env.DEBUG) return Object.assign(() => undefined, { enabled: false });
  return (createRequire(import.meta.url)('debug') as typeof Debug)(namespace);
}
