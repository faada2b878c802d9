import { WriteIntentBitmap } from '../shared/write-intent.js';
import type { Member } from './member.js';
import type { Roster } from './roster.js';
import { overlaps } from './superblock.js';

/** The member's bitmap, if it has one that Linux would trust and that lies clear of all else. */
export function bitmapOf(member: Member): WriteIntentBitmap | undefined {
  const { disk, bitmapOffset, storedUuid: uuid, events, memberBytes: coveredBytes } = member;
  if (bitmapOffset === undefined) return undefined;
  const bitmap = WriteIntentBitmap.at(disk, bitmapOffset, { uuid, events, coveredBytes });
  const others = [
    member.data,
    member.badBlockList,
    { offset: member.offset, length: member.block.length },
  ];
  return bitmap && others.some((range) => range && overlaps(range, bitmap)) ? undefined : bitmap;
}

/** md sets a bit on every member before it writes, so that of any current one will do. */
export function newestBitmapOf({ inUse, newest }: Roster): WriteIntentBitmap | undefined {
  const member = inUse.find(({ events }) => events === newest.events);
  return member && bitmapOf(member);
}
