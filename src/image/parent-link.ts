import { dirname, relative } from 'node:path';
import type { NewParent } from '../formats/contract/layer.js';
import { spellPath } from '../formats/shared/qemu-names.js';
import { onHost } from '../host/host-error.js';
import { isAtOrUnder, realPathOf } from '../host/paths.js';
import { isUrl } from '../links.js';
import { refuseUrl } from '../sources/local/new-image.js';
import type { Layers } from './chain.js';

function whyQemuMisreads([parent, ...ancestors]: Layers): string | undefined {
  if (parent.choice) return 'a disk inside an archive';
  if (parent.isRebuilt) return 'a disk without its descriptor';
  if (parent.entry.pieces) return 'a file in pieces';
  if (parent.inner.length > 0) return 'a compressed file';
  if (parent.description.unknownToQemu) return `an image in the format ${parent.format.name}`;
  if (parent.snapshot !== undefined) return 'an internal snapshot';
  const orphaned = [parent, ...ancestors].find(
    ({ description }) => description.parent?.unseenByQemu,
  );
  return orphaned && `a chain in which QEMU misses the parent of ${orphaned.path}`;
}

/** How a child at `childPath` should record its chain: relatively if the parent lies near. */
export function newParentLink(childPath: string, chain: Layers): NewParent {
  refuseUrl(childPath);
  const [parent] = chain;
  const { realPath } = parent;
  const folder = onHost(childPath, 'create it', () => realPathOf(dirname(childPath)));
  const near = isAtOrUnder(realPath, folder) || dirname(realPath) === dirname(folder);
  const relativePath = isUrl(realPath) ? realPath : relative(folder, realPath);
  return {
    name: spellPath(near ? relativePath : realPath),
    absolutePath: realPath,
    relativePath,
    modifiedMs: Number(parent.entry.version().modifiedNanoseconds / 1_000_000n),
    misreadByQemu: whyQemuMisreads(chain),
    format: parent.inner.length > 0 ? undefined : parent.format.name,
    description: { ...parent.description, size: parent.layer.size },
  };
}
