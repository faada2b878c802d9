import { guidText } from '../../guid.js';
import { bytes, padding, struct, u8 } from '../../struct.js';
import { entriesIn, type Entry } from '../signatures/bitlocker.js';
import { isWrappedKey, openKeyIn } from './wrapped-keys.js';

/** Entries follow it. */
const PROTECTOR = {
  type: 8,
  layout: struct('le', { id: bytes(16), changed: padding(8), unknown: padding(3), kind: u8 }),
};
const STRETCH = { type: 3, layout: struct('le', { method: padding(4), salt: bytes(16) }) };

const KINDS = {
  0x00: 'clear key',
  0x01: 'TPM',
  0x02: 'startup key',
  0x03: 'TPM with a startup key',
  0x05: 'TPM with a PIN',
  0x07: 'TPM with a PIN and a startup key',
  0x08: 'recovery password',
  0x10: 'smart card',
  0x20: 'password',
} as const;

export type ProtectorKind = (typeof KINDS)[keyof typeof KINDS] | 'unknown kind of key';

/** One way to the volume master key. */
export interface Protector {
  readonly kind: ProtectorKind;
  /** As Windows shows it. */
  readonly id: string;
  readonly masterKey: Entry | undefined;
  /** For both kinds of password. */
  readonly salt: Buffer | undefined;
  /** While protection is suspended. */
  readonly clearKey: Buffer | undefined;
}

export function protectorsIn(entries: readonly Entry[]): Protector[] {
  return entries.filter(holding(PROTECTOR)).map(({ value }) => {
    const { id, kind } = PROTECTOR.layout.decode(value);
    const parts = entriesIn(value.subarray(PROTECTOR.layout.bytes));
    const stretch = parts.find(holding(STRETCH));
    return {
      kind: (KINDS as Record<number, ProtectorKind>)[kind] ?? 'unknown kind of key',
      id: guidText(id).toUpperCase(),
      masterKey: parts.find(isWrappedKey),
      salt: stretch && STRETCH.layout.decode(stretch.value).salt,
      clearKey: openKeyIn(parts),
    };
  });
}

function holding(wanted: { type: number; layout: { bytes: number } }): (entry: Entry) => boolean {
  return ({ type, value }) => type === wanted.type && value.length >= wanted.layout.bytes;
}
