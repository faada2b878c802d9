import type { Place } from '../sources/source.js';
import type { Machine, MachineKind } from './machine.js';
import { ovf } from './ovf/index.js';
import { vbox } from './vbox/index.js';
import { vmx } from './vmx/index.js';
import { xva } from './xva/index.js';

export const MOST_MACHINES = 64;

/** Every kind of machine. In an archive that has several kinds, the first one counts. */
const MACHINE_KINDS: readonly MachineKind[] = [ovf, xva, vmx, vbox];

export function machineKindOf(name: string): MachineKind | undefined {
  // macOS adds a file of attributes for each real one.
  return /(^|\/)\._[^/]*$/.test(name)
    ? undefined
    : MACHINE_KINDS.find((kind) => kind.isSettings(name));
}

/** The machines that some files of an archive describe. An export is one machine. */
export function machinesIn(top: Place, files: readonly string[]): Machine[] {
  for (const kind of MACHINE_KINDS) {
    const names = files.filter((file) => kind.isSettings(file));
    if (names.length > 0)
      return names.slice(0, kind.isLive ? MOST_MACHINES : 1).map((name) => kind.read(top, name));
  }
  return [];
}
