import { another, say } from '../../advice.js';
import { KiB } from '../../units.js';
import type { Checkable } from '../contract/checkable.js';
import type { Readable } from '../contract/format.js';
import { check } from './check.js';
import { hasSignature, segmentNumberIn } from './file-header.js';
import { EwfLayer, READ_ONLY_REASON } from './layer.js';
import { firstNameFor, follows } from './names.js';
import { readStart } from './segment-files.js';
import { SegmentSet } from './segment-set.js';

/** Writers state 512 bytes when they do not know, so that size is left to be told from the disk. */
const TELLING_SECTOR_SIZES = [KiB, 2 * KiB, 4 * KiB];

/** The later segments of an encrypted set have no signature, and must not pass for raw disks. */
const NUMBERED = Array.from(
  { length: 99 },
  (_, index) => `.e${String(index + 1).padStart(2, '0')}`,
);

export const ewf: Readable & Checkable = {
  name: 'ewf',
  aliases: ['e01'],
  extensions: [...NUMBERED, '.ex01', '.s01', '.l01', '.lx01'],
  probe: hasSignature,

  series: {
    firstName: (name, { head }) => firstNameFor(name, segmentNumberIn(head) ?? 0),
    follows,
  },

  describe(file) {
    const { variant, media, details } = readStart(file);
    return {
      variant,
      size: media.size,
      clusterBytes: media.chunkBytes,
      sectorBytes: TELLING_SECTOR_SIZES.find((size) => size === media.sectorBytes),
      codec: 'zlib',
      id: media.setId,
      readOnlyReason: READ_ONLY_REASON,
      unknownToQemu: true,
      details,
    };
  },

  open(file, context) {
    const set = new SegmentSet(file, readStart(file), context);
    const layer = new EwfLayer(set);
    const [flaw] = set.flaws;
    if (flaw) context.notice(`${flaw.path}: ${flaw.cause}.`, say`Run ${another('check')} on it.`);
    const lost = layer.unacquiredSectors;
    if (lost > 0) {
      context.notice(
        `${file.path}: ${lost} of its sectors could not be read when it was acquired. They hold filler, usually zeros.`,
        say`For a list of them, run ${another('check')}.`,
      );
    }
    return layer;
  },

  check,
};
