import type { HostFile } from '../../host/host-file.js';
import type { Resizable } from '../contract/changeable.js';
import type { Checkable } from '../contract/checkable.js';
import type { Description } from '../contract/description.js';
import type { OpenContext, Readable } from '../contract/format.js';
import type { Layer } from '../contract/layer.js';
import { vetBundleResize } from './bundle-resize.js';
import { describeBundle, openBundle } from './bundle.js';
import { checkBundle, checkFile, repairBundle, repairFile } from './check.js';
import { DEFAULT_TOP_GUID, isDescriptor } from './descriptor.js';
import { ExpandingDriver } from './expanding-driver.js';
import { readExtension, whyReadOnly } from './extension.js';
import { hasImageHeader, HEADER, MARK, readHeader } from './header.js';
import { loadImage } from './image.js';
import { vetGrowth, vetNewSize } from './resize.js';

function isBundle(file: HostFile): boolean {
  return !hasImageHeader({ head: file.readBytes(0, Math.min(file.size, HEADER.bytes)) });
}

/** Parallels puts a snapshot's GUID into the names of a bundle's files. */
function guidInName({ path }: HostFile): string | undefined {
  return /(\{[\da-f-]{36}\})(\.hds)?$/i.exec(path)?.[1]?.toLowerCase();
}

function describeFile(file: HostFile): Description {
  const header = readHeader(file);
  const extension = readExtension(file, header);
  const isSnapshot = (guidInName(file) ?? DEFAULT_TOP_GUID) !== DEFAULT_TOP_GUID;
  return {
    variant: 'expanding',
    size: header.size,
    clusterBytes: header.clusterBytes,
    dirty: header.inUse === MARK.inUse,
    readOnlyReason: isSnapshot
      ? 'its name is that of a snapshot, on which other files build. If none does, rename it.'
      : whyReadOnly(extension),
    details: { magic: header.magic, 'dirty-bitmaps': extension.bitmaps },
  };
}

function openFile(file: HostFile, context: OpenContext): Layer {
  if (guidInName(file) !== undefined) {
    context.notice(
      `${file.path}: it is named like a file of a bundle, but no readable DiskDescriptor.xml ` +
        'lists it. If it is a snapshot or one piece of a split disk, this is not the whole disk.',
    );
  }
  return new ExpandingDriver(file, context);
}

function vetFileResize(file: HostFile, context: OpenContext, size: number): void {
  const image = loadImage(file, context.tableCache);
  vetNewSize(file, image.header, size);
  vetGrowth(image, size);
}

export const parallels: Readable & Checkable & Resizable = {
  name: 'parallels',
  extensions: ['.hds'],
  entryFile: 'DiskDescriptor.xml',
  probe: (sample) => hasImageHeader(sample) || isDescriptor(sample),
  // A plain one is not called raw: without its descriptor it may be an image with a lost header.
  partKind: (name, sample) =>
    hasImageHeader(sample) || /\.hds$/i.test(name) ? 'structured' : undefined,
  describe: (file) => (isBundle(file) ? describeBundle : describeFile)(file),
  open: (file, context) => (isBundle(file) ? openBundle : openFile)(file, context),
  check: (file, ...rest) => (isBundle(file) ? checkBundle : checkFile)(file, ...rest),
  repair: (file, ...rest) => (isBundle(file) ? repairBundle : repairFile)(file, ...rest),
  vetResize: (file, ...rest) => (isBundle(file) ? vetBundleResize : vetFileResize)(file, ...rest),
};
