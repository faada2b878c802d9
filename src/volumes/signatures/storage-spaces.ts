import type { Recogniser } from './signature.js';

/** `blkid` has no name for a member of a Windows storage pool. */
export const storageSpaces: Recogniser = (probe) =>
  probe.has('SPACEDB ') ? { type: 'storage_spaces_member' } : undefined;
