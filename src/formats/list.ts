import type { Format } from './contract/format.js';
import { ewf } from './ewf/index.js';
import { parallels } from './parallels/index.js';
import { qcow2 } from './qcow2/index.js';
import { qed } from './qed/index.js';
import { raw } from './raw/index.js';
import { vdi } from './vdi/index.js';
import { vhd } from './vhd/index.js';
import { vhdx } from './vhdx/index.js';
import { vmdk } from './vmdk/index.js';

/** Every format, in the order of probing. */
export const FORMATS: readonly Format[] = [qcow2, qed, vmdk, vhdx, vdi, parallels, ewf, vhd, raw];

export { qcow2 as OVERLAY_FORMAT, raw as RAW };

/** For help texts and messages. */
export function formatNames(capability?: keyof Format): string[] {
  return FORMATS.filter((format) => !capability || capability in format).map(({ name }) => name);
}

export function formatNamed(name: string): Format | undefined {
  const wanted = name.toLowerCase();
  return FORMATS.find((format) => format.name === wanted || format.aliases?.includes(wanted));
}

export function formatByExtension(path: string): Format | undefined {
  const lowerCase = path.toLowerCase();
  return FORMATS.find(({ extensions }) => extensions.some((ending) => lowerCase.endsWith(ending)));
}
