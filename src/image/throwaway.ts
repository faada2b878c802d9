import { encryptThrowaway } from '../crypto/throwaway-file.js';
import type { Disk } from '../disk/disk.js';
import { Engine } from '../disk/engine.js';
import { Slice } from '../disk/slice.js';
import { OVERLAY_FORMAT } from '../formats/list.js';
import { HostFile } from '../host/host-file.js';
import { createNameless } from '../sources/local/nameless.js';
import { ChainFiles, contextWithoutFiles } from './chain-files.js';
import { closingOnError, type Layers } from './chain.js';
import type { ImageFile } from './image-file.js';
import type { ImageOptions } from './options.js';
import { writeEmptyOverlay } from './overlay.js';

/** Overlays that have no name, and end with the process. */

function createThrowaway(
  size: number,
  isSecret: boolean,
  where: Parameters<typeof createNameless>[1],
): HostFile {
  const stored = createNameless('ephemeral overlay', where);
  const file = isSecret ? closingOnError(stored, () => encryptThrowaway(stored)) : stored;
  return closingOnError(file, () => {
    // Nobody follows this link, but with it the overlay records zeros instead of leaving a hole.
    const description = { variant: '', size };
    const parent = {
      name: 'base',
      absolutePath: '',
      relativePath: '',
      modifiedMs: 0,
      format: undefined,
      description,
    };
    writeEmptyOverlay(file, size, parent);
    return file;
  });
}

/** As the top layer of a chain. */
export function openEphemeralOverlay(
  files: ChainFiles,
  chain: Layers,
  options: ImageOptions,
): ImageFile {
  const [base] = chain;
  const isSecret = chain.some(({ description }) => description.encrypted);
  const file = createThrowaway(base.layer.size, isSecret, { wrapIo: options.wrapIo });
  files.adopt(file);
  const { entry, source } = base;
  return {
    ...{ entry, source, file, path: file.path, realPath: file.path, origins: new Set() },
    ...{ format: OVERLAY_FORMAT, description: OVERLAY_FORMAT.describe(file) },
    ...{ named: true, outside: false, writable: !options.readOnly, inner: [] },
  };
}

/** Makes any disk writable without writing it. Closing drops the changes, and leaves that disk open. */
export class ThrowawayOverlay extends Slice {
  private readonly file: HostFile;

  constructor(floor: Disk) {
    // A disk does not say whether it is decrypted. A rescue system may have nothing but memory.
    const file = createThrowaway(floor.size, true, { mayUseMemory: true });
    const layer = OVERLAY_FORMAT.open(file, { ...contextWithoutFiles(file), writable: true });
    const { sectorBytes } = floor;
    super(
      new Engine(layer, [], { name: file.path, writable: true, sectorBytes, floor }),
      file.path,
      0,
      floor.size,
    );
    this.file = file;
  }

  override close(): void {
    this.file.close();
  }
}
