import { HostFile } from '../../host/host-file.js';
import { Findings } from './findings.js';
import type { OpenContext } from './format.js';

export type RepairLevel = 'leaks' | 'all';

export interface CheckContext extends OpenContext {
  /** Call now and then, at points where stopping is safe: it throws if the user interrupted. */
  progress(done: number, total: number): void;
  /** The caller reads the guest's data itself, and meets any damage in it then. */
  readonly structureOnly?: boolean;
  /** Other threads may be started, to expand compressed clusters ahead. */
  readonly helperThreads?: boolean;
}

/** A format that `check` can examine. */
export interface Checkable {
  /** Reports all damage, without throwing for it where it can go on. Writes nothing. */
  check(file: HostFile, context: CheckContext, findings: Findings): void;
  /** Mends what it can without changing readable guest data; the rest goes to `notice`. */
  repair?(file: HostFile, context: CheckContext, level: RepairLevel): void;
}
