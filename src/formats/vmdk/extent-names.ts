import { basename } from 'node:path';
import type { OpenContext } from '../contract/format.js';
import type { ResizeFiles } from '../contract/layer.js';
import { spelledIn } from './descriptor-edit.js';
import type { DiskFile } from './disk-file.js';
import type { Extent } from './extents.js';
import { splitName } from './split.js';

/** A file's name, and the same in the code units of a descriptor. */
export interface ExtentName {
  readonly name: string;
  readonly spelled: string;
}

const NUMBERED = /^([^/]*-[sf])(\d{3,6})\.vmdk$/is;

/** Free names for further extents of a split disk, without end. */
export function* furtherNames(
  disk: DiskFile,
  last: Extent,
  letter: 's' | 'f',
  files: ResizeFiles,
  context: OpenContext,
): Generator<ExtentName, never> {
  const listed = new Set(disk.extents.flatMap(({ names }) => names));
  const prefix = prefixOfExtent(last) ?? prefixOfDisk(disk, letter);
  for (let number = disk.extents.length + 1; ; number++) {
    const name = splitName(prefix.name, number);
    if (listed.has(name)) continue;
    if (!files.isTaken(name)) yield { name, spelled: splitName(prefix.spelled, number) };
    else {
      context.notice(
        `${disk.file.path}: ${name} exists and is no part of it, so that name is skipped. ` +
          'If an interrupted resize left the file, you can delete it.',
      );
    }
  }
}

/** Using its spelling again works in every code page, and after the descriptor was renamed. */
function prefixOfExtent({ line, file }: Extent): ExtentName | undefined {
  const found = line.names.find((name) => file && name === basename(file.path));
  const [name, spelled] = [found, line.spelledName].map((text) => NUMBERED.exec(text ?? '')?.[1]);
  return name && spelled ? { name, spelled } : undefined;
}

function prefixOfDisk({ file, descriptor }: DiskFile, letter: string): ExtentName {
  const name = `${basename(file.path).replace(/^\.+|\.vmdk$/gi, '')}-${letter}`;
  const spelled = spelledIn(descriptor, name);
  return spelled ? { name, spelled } : { name: `disk-${letter}`, spelled: `disk-${letter}` };
}
