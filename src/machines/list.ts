import { ifPresent } from '../host/paths.js';
import { glance, type Place } from '../sources/source.js';
import { MiB } from '../units.js';
import type { MachineKind } from './machine.js';
import { ovf } from './ovf/index.js';
import { vbox } from './vbox/index.js';
import { vmx } from './vmx/index.js';
import { xva } from './xva/index.js';

const MOST_MACHINES = 64;
const MOST_BYTES_TOGETHER = 16 * MiB;

/** Every kind of machine, exports first. */
const MACHINE_KINDS: readonly MachineKind[] = [ovf, xva, vmx, vbox];

export function machineKindOf(name: string): MachineKind | undefined {
  // macOS adds a file of attributes for each real one.
  return /(^|\/)\._[^/]*$/.test(name)
    ? undefined
    : MACHINE_KINDS.find((kind) => kind.isSettings(name));
}

export interface SettingsFile {
  readonly kind: MachineKind;
  readonly name: string;
}

/** In the order of their kinds. */
export function settingsAmong(names: readonly string[]): SettingsFile[] {
  return MACHINE_KINDS.flatMap((kind) =>
    names
      .filter((name) => kind.isSettings(name) && machineKindOf(name))
      .map((name) => ({ kind, name })),
  );
}

/** The first ones, as far as they can be read in a moment. */
export function withinLimits(top: Place, all: readonly SettingsFile[]): SettingsFile[] {
  let bytes = 0;
  return all.slice(0, MOST_MACHINES).filter((_, index) => {
    const before = all[index - 1];
    if (before) bytes += ifPresent(() => glance(top.at(before.name), ({ size }) => size)) ?? 0;
    return bytes < MOST_BYTES_TOGETHER;
  });
}
