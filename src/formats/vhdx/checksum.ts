import { crc32c } from '../../checksums.js';
import { struct, text, u32 } from '../../struct.js';

/** How headers, region tables and log entries begin. */
const SEAL = struct('le', { signature: text(4), checksum: u32 });

const checksumOf = (structure: Buffer): number => crc32c(structure, SEAL.offsets.checksum);

/** Sets a structure's checksum, in place. */
export function seal(structure: Buffer): Buffer {
  return SEAL.patch(structure, { checksum: checksumOf(structure) });
}

export function isSealed(structure: Buffer, signature: string): boolean {
  const found = SEAL.decode(structure);
  return found.signature === signature && found.checksum === checksumOf(structure);
}
