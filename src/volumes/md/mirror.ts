import { advice } from '../../advice.js';
import { waitingIfNeeded } from '../../at-hand.js';
import type { ZeroMode } from '../../disk/disk.js';
import { errorWith } from '../../errors.js';
import type { Area } from '../shared/mapped-disk.js';
import { MirroredDisk } from '../shared/mirrored.js';
import { withAllBeneath } from '../volume.js';
import { bitmapOf } from './bitmap.js';
import { Marks } from './marks.js';
import type { Member } from './member.js';
import type { Roster } from './roster.js';

type Some<Item> = [Item, ...Item[]];

/** Far from where the count would wrap around. */
const MOST_EVENTS = 2n ** 63n;

/** The order in which Linux takes them as the source of a resync. */
export function legsOf({ inUse }: Roster): Some<Member> {
  return inUse.toSorted(
    (a, b) => Number(a.isWriteMostly) - Number(b.isWriteMostly),
  ) as Some<Member>;
}

/** A RAID 1 that can be written, or why this one cannot, as a clause. */
export function writableMirrorOf(name: string, roster: Roster): MirroredDisk | string {
  const { newest, gaps, syncedBytes } = roster;
  const members = legsOf(roster);
  if (gaps.length > 0)
    return 'it is degraded, and the members that it lacks would miss the changes';
  if (syncedBytes !== Infinity) return 'it is not clean, and Linux has yet to resync its members';
  const isAlike = (member: Member): boolean =>
    member.events === newest.events && member.memberBytes === newest.memberBytes;
  if (!members.every(isAlike) || newest.events >= MOST_EVENTS)
    return 'the last update of its superblocks was interrupted';
  const bitmaps = members.flatMap((member) => bitmapOf(member) ?? []);
  const usable = bitmaps.filter(({ regionBytes }) => regionBytes === bitmaps[0]?.regionBytes);
  if (usable.length < members.length && members.some((one) => one.bitmapOffset !== undefined))
    return 'its write-intent bitmap is damaged, out of date, or of a version that is not supported';
  return new MarkedMirror(name, members, new Marks(name, members, bitmaps));
}

class MarkedMirror extends MirroredDisk {
  private readonly isEncrypted: boolean;

  constructor(
    name: string,
    members: Some<Member>,
    private readonly marks: Marks,
  ) {
    const legs = members.map(({ disk, data }) => ({ disk, offset: data.offset }));
    super(name, members[0].memberBytes, legs as Some<Area>);
    const beneath = withAllBeneath(members.map(({ volume }) => volume));
    this.isEncrypted = beneath.some(({ type }) => type === 'crypt');
  }

  override write(
    buffer: Buffer,
    start: number,
    length: number,
    guestOffset: number,
    hold?: boolean,
  ): void {
    this.change(guestOffset, length, () => super.write(buffer, start, length, guestOffset, hold));
  }

  override zero(guestOffset: number, length: number, mode: ZeroMode): void {
    // If one member made the hole and another refused it, they would differ.
    if (mode === 'punch' && this.isEncrypted && this.writable) {
      const cause = `${this.name}: an array on an encrypted volume cannot have holes.`;
      throw errorWith('unsupported', advice(cause, 'Write zeros instead.'), 'ENOTSUP');
    }
    this.change(guestOffset, length, () => super.zero(guestOffset, length, mode));
  }

  private change(guestOffset: number, length: number, onEveryLeg: () => void): void {
    this.checkChange(guestOffset, length);
    // Put off halfway for a remote member, it could be marked clean while the members differ.
    if (length > 0) waitingIfNeeded(() => this.marks.around(guestOffset, length, onEveryLeg));
  }
}
