import { bytes, struct, text, u16, u32 } from '../../struct.js';
import { SECTOR } from '../../units.js';
import {
  damaged,
  MAGIC,
  requireCipher,
  requireHash,
  requireKeySize,
  stripeBytesFor,
  STRIPES,
  unsupported,
  type HeaderSource,
  type LuksHeader,
} from './header.js';

const SLOTS = 8;
export const SLOT_STATE = { enabled: 0x00ac71f3, disabled: 0x0000dead } as const;

export const KEY_SLOT = struct('be', {
  active: u32,
  iterations: u32,
  salt: bytes(32),
  keyMaterialOffset: u32,
  stripes: u32,
});

export const PHDR = struct('be', {
  magic: text(6),
  version: u16,
  cipherName: text(32),
  cipherMode: text(32),
  hashSpec: text(32),
  payloadOffset: u32,
  keyBytes: u32,
  mkDigest: bytes(20),
  mkDigestSalt: bytes(32),
  mkDigestIterations: u32,
  uuid: text(40),
  keySlots: bytes(SLOTS * KEY_SLOT.bytes),
});

const upToNul = (field: string): string => field.replace(/\0[^]*/, '');

/** Where the parts of a header lie. That is known even if its cipher is not one of ours. */
export interface Luks1Layout {
  /** Where the header and the slots in use end. */
  readonly usedBytes: number;
  readonly dataOffset: number;
}

function readFields(source: HeaderSource): {
  fields: ReturnType<typeof PHDR.decode>;
  slots: (ReturnType<typeof KEY_SLOT.decode> & { number: number })[];
  layout: Luks1Layout;
} {
  if (source.size < PHDR.bytes) throw damaged('it is cut off');
  const fields = PHDR.decode(source.read(0, PHDR.bytes));
  if (fields.magic !== MAGIC) throw damaged('it has no signature');
  if (fields.version !== 1) throw unsupported(`LUKS version ${fields.version}`);
  const slots = Array.from({ length: SLOTS }, (_, number) => ({
    ...KEY_SLOT.decode(fields.keySlots, number * KEY_SLOT.bytes),
    number,
  })).filter(({ active }) => active !== SLOT_STATE.disabled);
  const ends = slots
    .filter(({ active }) => active === SLOT_STATE.enabled)
    .map(({ keyMaterialOffset }) => keyMaterialOffset * SECTOR + stripeBytesFor(fields.keyBytes));
  const usedBytes = Math.max(PHDR.bytes, ...ends);
  return { fields, slots, layout: { usedBytes, dataOffset: fields.payloadOffset * SECTOR } };
}

export function readLuks1Layout(source: HeaderSource): Luks1Layout {
  return readFields(source).layout;
}

export function readLuks1(source: HeaderSource): LuksHeader {
  const { fields, slots, layout } = readFields(source);
  const cipher = requireCipher(`${upToNul(fields.cipherName)}-${upToNul(fields.cipherMode)}`);
  const keyBytes = requireKeySize(cipher, fields.keyBytes);
  const hash = requireHash(upToNul(fields.hashSpec));
  const { dataOffset, usedBytes } = layout;
  // Writing the volume would destroy the key.
  if (dataOffset > 0 && dataOffset < usedBytes) throw damaged('its data overlaps its key slots');
  return {
    cipher,
    sectorBytes: SECTOR,
    firstNumber: 0,
    dataOffset,
    dataBytes: undefined,
    digest: {
      kdf: {
        kind: 'pbkdf2',
        hash,
        salt: fields.mkDigestSalt,
        iterations: fields.mkDigestIterations,
      },
      value: fields.mkDigest,
    },
    slots: slots.map(({ number, active, iterations, salt, keyMaterialOffset, stripes }) => {
      const offset = keyMaterialOffset * SECTOR;
      if (active !== SLOT_STATE.enabled || stripes !== STRIPES || offset < PHDR.bytes)
        return { number, reason: 'it is damaged' };
      return {
        number,
        kdf: { kind: 'pbkdf2', hash, salt, iterations },
        offset,
        cipher,
        cipherKeyBytes: keyBytes,
        stripeHash: hash,
        volumeKeyBytes: keyBytes,
      };
    }),
  };
}
