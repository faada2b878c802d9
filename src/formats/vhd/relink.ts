import { fileError } from '../../errors.js';
import type { NewParent } from '../contract/layer.js';
import type { Blocks } from './blocks.js';
import { changedHeader, HEADER, updateHeader } from './header.js';
import { encodeLocators, hasRawParent, storedLocators } from './locators.js';
import { parentIdentity, parentTime, renamedParent } from './new-parent.js';
import { survey } from './survey.js';
import { rewriteMetadata } from './xen-metadata.js';

/** Records a child's parent anew. At every point the file names the old one or the new one. */
export function relink(blocks: Blocks, parent: NewParent): void {
  const { file, footers, header, batmap } = blocks;
  if (!blocks.hasParent) {
    throw fileError('unsupported', file, 'it is not a differencing VHD, so it has no parent.');
  }
  const staysRaw = parent.format === 'raw' && hasRawParent(footers.fields, header);
  const identity = staysRaw
    ? { parentTimeStamp: parentTime(parent) }
    : parentIdentity(file.path, parent);
  // Windows records no time. With one, a reader that compares it would refuse every later copy.
  if (header.fields.parentTimeStamp === 0) identity.parentTimeStamp = 0;
  const renamed = renamedParent(parent, {
    header,
    locators: storedLocators(file, header),
    isXens: batmap !== undefined,
  });
  // A device has no end at which to put new locators; the UUID then leads to the parent.
  if (!renamed || !file.regular) return updateHeader(file, header, identity);
  const fields = { ...identity, parentName: renamed.parentName };
  if (batmap)
    return rewriteMetadata(blocks, batmap, { header: fields, locators: renamed.locators });

  // New locators change both of the header's sectors, which could tear. So the footers point to a
  // spare header while the real one is rewritten.
  const { findings, freeStart } = survey(blocks);
  findings.refuseGrowthIfDamaged(file);
  const { locators, data } = encodeLocators(renamed.locators, freeStart);
  const bytes = changedHeader(header, { ...fields, locators });
  const spareOffset = freeStart + data.length;
  footers.moveTo(spareOffset + HEADER.bytes);
  file.writeBytes(freeStart, Buffer.concat([data, bytes]));
  file.sync();
  footers.update({ dataOffset: BigInt(spareOffset) });
  file.writeBytes(header.hostOffset, bytes);
  file.sync();
  footers.update({ dataOffset: BigInt(header.hostOffset) });
  footers.moveTo(spareOffset);
}
