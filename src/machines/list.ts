import type { Place } from '../sources/source.js';
import type { Machine, MachineKind } from './machine.js';
import { ovf } from './ovf/index.js';

/** Every kind of machine, the one that knows most first. */
const MACHINE_KINDS: readonly MachineKind[] = [ovf];

/** The machine that the first settings among some files of a folder describe. */
export function machineIn(top: Place, files: readonly string[]): Machine | undefined {
  for (const kind of MACHINE_KINDS) {
    const name = files.find((file) => kind.isSettings(file));
    if (name !== undefined) return kind.read(top, name);
  }
  return undefined;
}
